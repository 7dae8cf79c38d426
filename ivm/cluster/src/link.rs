//! A TLS connection that carries frames, and that one thread can read while others write.
//!
//! Each end sends an empty frame several times per timeout. So silence means that the other end is dead, frozen or cut
//! off, and never just busy.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::Connection;

const BEATS_PER_TIMEOUT: u32 = 6;
const BUFFER_BYTES: usize = 64 << 10;

/// The TLS state is never locked while the socket blocks.
pub struct Link {
    socket: TcpStream,
    tls: Mutex<Connection>,
    /// Held for a whole frame. It is the buffer for encrypted bytes.
    sending: Mutex<Vec<u8>>,
    receiving: Mutex<Received>,
}

struct Received {
    bytes: Box<[u8]>,
    unused: std::ops::Range<usize>,
    /// Until the other end is trusted, it cannot gain time by sending slowly.
    deadline: Option<Instant>,
}

fn explained(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => io::Error::new(ErrorKind::TimedOut, "it did not answer in time"),
        _ => error,
    }
}

impl Link {
    /// Completes the TLS handshake.
    pub fn new(socket: TcpStream, mut tls: Connection, deadline: Instant) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        tls.set_buffer_limit(None);
        let received = Received { bytes: vec![0; BUFFER_BYTES].into(), unused: 0..0, deadline: Some(deadline) };
        let link = Self { socket, tls: Mutex::new(tls), sending: Mutex::default(), receiving: Mutex::new(received) };
        loop {
            link.write(&[])?;
            if !link.tls.lock().is_handshaking() {
                return Ok(link);
            }
            // The other end is sent the alert that says what was wrong.
            link.decrypt_more(&mut link.receiving.lock()).inspect_err(|_| _ = link.write(&[]))?;
        }
    }

    /// A value that only the two ends of this very connection know.
    pub fn binding(&self) -> io::Result<[u8; 32]> {
        self.tls.lock().export_keying_material([0; 32], b"EXPORTER-retegraph-cluster", None).map_err(io::Error::other)
    }

    /// From now on, a read fails after `timeout` of silence, and the other end is kept from the same fate.
    pub fn keep_alive(self: &Arc<Self>, timeout: Duration) -> io::Result<()> {
        self.receiving.lock().deadline = None;
        self.socket.set_read_timeout(Some(timeout))?;
        let link = Arc::downgrade(self);
        crate::spawn("cluster-beat", move || {
            while link.upgrade().is_some_and(|link| link.send(&[]).is_ok()) {
                std::thread::sleep(timeout / BEATS_PER_TIMEOUT);
            }
        })
    }

    pub fn write(&self, parts: &[&[u8]]) -> io::Result<()> {
        let mut encrypted = self.sending.lock();
        let mut pieces = parts.iter().flat_map(|part| part.chunks(BUFFER_BYTES)).peekable();
        loop {
            let mut tls = self.tls.lock();
            pieces.next().map_or(Ok(()), |piece| tls.writer().write_all(piece))?;
            while tls.wants_write() {
                tls.write_tls(&mut *encrypted)?;
            }
            drop(tls);
            if pieces.peek().is_none() || encrypted.len() >= BUFFER_BYTES {
                let written = (&self.socket).write_all(&encrypted);
                encrypted.clear();
                written?;
            }
            if pieces.peek().is_none() {
                return Ok(());
            }
        }
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        self.write(&[&(frame.len() as u64).to_be_bytes(), frame])
    }

    fn decrypt_more(&self, received: &mut Received) -> io::Result<()> {
        if received.unused.is_empty() {
            if let Some(deadline) = received.deadline {
                let left = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
                self.socket.set_read_timeout(Some(left.ok_or_else(|| explained(ErrorKind::TimedOut.into()))?))?;
            }
            received.unused = match (&self.socket).read(&mut received.bytes) {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection")),
                Ok(count) => 0..count,
                Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
                Err(error) => return Err(explained(error)),
            };
        }
        let mut tls = self.tls.lock();
        received.unused.start += tls.read_tls(&mut &received.bytes[received.unused.clone()])?;
        tls.process_new_packets().map(drop).map_err(io::Error::other)
    }

    pub fn read(&self, mut wanted: &mut [u8]) -> io::Result<()> {
        let mut received = self.receiving.lock();
        while !wanted.is_empty() {
            let read = self.tls.lock().reader().read(wanted);
            match read {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection")),
                Ok(count) => wanted = &mut wanted[count..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.decrypt_more(&mut received)?,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The next frame that is not empty. It trusts the length, so call it only after the handshake.
    pub fn receive(&self) -> io::Result<Vec<u8>> {
        loop {
            let mut length = [0; 8];
            self.read(&mut length)?;
            let mut frame = vec![0; u64::from_be_bytes(length) as usize];
            if !frame.is_empty() {
                return self.read(&mut frame).map(|()| frame);
            }
        }
    }

    /// Also wakes the threads that are blocked on it.
    pub fn close(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
