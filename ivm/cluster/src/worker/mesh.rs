//! Lets timely talk over our links.
//!
//! The trap: timely answers any I/O error with a panic, which spreads through its queues. So it never sees one. When a
//! link fails, writes go nowhere, reads give the mark for a clean end, and the session is told to stop. That mark must
//! not fall inside a message, so only whole messages are passed on.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::rc::Rc;
use std::sync::Arc;

use timely::communication::Hooks;
use timely::communication::allocator::zero_copy::initialize::{CommsGuard, initialize_networking_from_sockets};
use timely::communication::allocator::zero_copy::stream::Stream;
use timely::communication::allocator::{Allocator, ProcessBuilder};
use timely::communication::networking::MessageHeader;
use timely::container::CapacityContainerBuilder;
use timely::dataflow::InputHandle;
use timely::dataflow::operators::Inspect;
use timely::dataflow::operators::vec::Broadcast;
use timely::worker::Worker;

use super::session::Inbox;
use crate::link::Link;

/// The size of timely's buffers. It doubles for good if one message is as large, so padding goes in pieces.
const BUFFER_BYTES: usize = 1 << 20;
const PADDING_PIECES: usize = 4;

/// A header that announces no content ends a stream.
const END: MessageHeader =
    MessageHeader { channel: 0, source: 0, target_lower: 0, target_upper: 0, length: 0, seqno: 0 };

struct PeerStream {
    address: String,
    link: Arc<Link>,
    inbox: Inbox,
    /// Those before `whole` are whole messages, and those before `given` have been read.
    received: Vec<u8>,
    given: usize,
    whole: usize,
    has_ended: bool,
}

/// Drop the allocator, then close the links, and only then drop the guard, which waits for timely's threads.
pub fn join(peers: &[Option<Arc<Link>>], workers: &[String], inbox: &Inbox) -> io::Result<(Allocator, CommsGuard)> {
    let stream = |(link, address): (&Option<Arc<Link>>, &String)| Some(PeerStream::new(address, link.as_ref()?, inbox));
    let own = peers.iter().position(Option::is_none).ok_or_else(|| io::Error::other("it is not among the workers"))?;
    let mut hooks = Hooks::default();
    // No spare buffers are kept, so that the [`Sweeper`] can have them all freed.
    hooks.refill.limit = Some(0);
    let threads = ProcessBuilder::new_typed_vector(1, hooks.refill.clone(), None);
    let streams = peers.iter().zip(workers).map(stream).collect();
    let (mut builders, guard) = initialize_networking_from_sockets(threads, streams, own, 1, hooks)?;
    Ok((Allocator::Tcp(builders.remove(0).build()), guard))
}

/// timely frees a link's used buffers only when its present one is full. After a large round those can outweigh the
/// state, so this fills the present one of every link.
pub struct Sweeper {
    padding: InputHandle<u64, CapacityContainerBuilder<Vec<String>>>,
    pieces_to_send: usize,
    has_arrived: Rc<Cell<bool>>,
}

impl Sweeper {
    pub fn new(worker: &mut Worker) -> Self {
        let (mut padding, has_arrived) = (InputHandle::new(), Rc::new(Cell::new(false)));
        let arrived = has_arrived.clone();
        worker.dataflow(|scope| _ = padding.to_stream(scope).broadcast().inspect(move |_| arrived.set(true)));
        Self { padding, pieces_to_send: 0, has_arrived }
    }

    pub fn start(&mut self) {
        self.pieces_to_send = PADDING_PIECES;
    }

    /// Call it before each step of the worker. Returns whether any worker's padding has come since the last call.
    pub fn go_on(&mut self) -> bool {
        if self.pieces_to_send > 0 {
            self.pieces_to_send -= 1;
            self.padding.send_batch(&mut vec![" ".repeat(BUFFER_BYTES / PADDING_PIECES)]);
        }
        self.has_arrived.take()
    }
}

impl PeerStream {
    fn new(address: &str, link: &Arc<Link>, inbox: &Inbox) -> Self {
        let (address, link, inbox) = (address.into(), link.clone(), inbox.clone());
        Self { address, link, inbox, received: Vec::new(), given: 0, whole: 0, has_ended: false }
    }

    fn fail(&self, cause: &io::Error) {
        self.link.close();
        self.inbox.post(Err(io::Error::other(format!("it lost the worker {}: {cause}", self.address))));
    }

    fn receive_more(&mut self) -> io::Result<()> {
        self.received.extend(self.link.receive()?);
        while let Some(header) = MessageHeader::try_read(&self.received[self.whole..]) {
            if header.length == 0 {
                return Err(io::Error::other("it left the session"));
            }
            self.whole += header.required_bytes();
        }
        Ok(())
    }
}

impl Read for PeerStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.given == self.whole && !self.has_ended {
            self.received.drain(..self.given);
            (self.given, self.whole) = (0, 0);
            if let Err(cause) = self.receive_more() {
                self.fail(&cause);
                self.received.clear();
                END.write_to(&mut self.received)?;
                (self.whole, self.has_ended) = (self.received.len(), true);
            }
        }
        let count = (&self.received[self.given..self.whole]).read(buffer)?;
        self.given += count;
        Ok(count)
    }
}

impl Write for PeerStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.link.send(bytes).unwrap_or_else(|cause| self.fail(&cause));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for PeerStream {
    fn try_clone(&self) -> io::Result<Self> {
        Ok(Self::new(&self.address, &self.link, &self.inbox))
    }

    /// It always blocks, which is all that timely asks for.
    fn set_nonblocking(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn shutdown(&self, _: Shutdown) -> io::Result<()> {
        self.link.close();
        Ok(())
    }
}
