//! What a connection's task and its thread share: requests going one way and reply bytes the other.
//!
//! The thread writes to the socket itself, so a request costs one hand-off and its reply none. The write
//! never blocks: it is polled with the *task's* waker, so when the socket is full it is the task that wakes
//! later and sends the rest. Either side only ever polls with that one waker, so no wake-up is lost.
//!
//! An interrupt is raised and cleared under the same lock that counts the RESETs in the queue. Clearing it
//! for one RESET therefore cannot swallow the next.
//!
//! A thread's stack and heap are most of what a connection costs. So one that has waited a while for a request ends,
//! and leaves the connection resting here. Whoever next wakes the thread starts a new one.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bolt_proto::Message;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::io::AsyncWrite;

use crate::lease::Lease;
use crate::{Config, Failure, Interrupt, chunks, request};

/// Charged for each queued request on top of its length, so that tiny ones are bounded too.
const QUEUE_SLOT_BYTES: usize = 64;

/// How long a thread waits for a request. Only so many wait long, however fast connections arrive.
const LONG_WAIT: Duration = Duration::from_secs(5);
const MAX_LONG_WAITS: usize = 64;
const SHORT_WAIT: Duration = Duration::from_millis(20);

/// Of the whole process, whose memory they take.
static WAITING_THREADS: AtomicUsize = AtomicUsize::new(0);

/// Starts a thread that goes on with a resting connection.
type Resume = Box<dyn FnOnce() + Send>;

pub(crate) struct Link {
    pub config: Arc<Config>,
    state: Mutex<State>,
    /// Wakes the thread.
    changed: Condvar,
}

pub(crate) struct State {
    queue: VecDeque<Vec<u8>>,
    pub queued_bytes: usize,
    /// For the queue and the unfinished request after it.
    lease: Lease,
    unfinished_bytes: usize,
    /// Why nothing after the queued requests will be read.
    pub refusal: Option<Failure>,
    /// RESETs and GOODBYEs.
    interrupts_queued: usize,
    interrupt: Option<Arc<dyn Interrupt>>,
    /// `None` while logged in.
    pub login_deadline: Option<Instant>,
    /// The thread is handling a request.
    working: bool,
    /// Present while there is no thread.
    resume: Option<Resume>,
    /// The task has stopped reading until the thread catches up.
    pub reading_paused: bool,
    /// The client is gone, or has been given up on.
    pub closed: bool,
    /// The thread has rolled back and dropped its session.
    pub finished: bool,
    pub output: Output,
}

pub(crate) enum Next {
    /// `interrupted`: a RESET or a GOODBYE is in the queue, or this is one.
    /// An empty `message` was skipped for lack of memory.
    Request {
        message: Vec<u8>,
        interrupted: bool,
    },
    Refused(Failure),
    Closed,
    /// Nothing has come for a while.
    Idle,
}

impl Link {
    pub fn new(
        socket: Pin<Box<dyn AsyncWrite + Send>>,
        config: Arc<Config>,
        login_deadline: Instant,
        lease: Lease,
    ) -> Self {
        let output = Output {
            socket,
            task: Waker::noop().clone(),
            bytes: Vec::new(),
            sent: 0,
            flushing: false,
            ticking: false,
            stale: false,
            error: None,
        };
        let state = State {
            queue: VecDeque::new(),
            queued_bytes: 0,
            lease,
            unfinished_bytes: 0,
            refusal: None,
            interrupts_queued: 0,
            interrupt: None,
            login_deadline: Some(login_deadline),
            working: false,
            resume: None,
            reading_paused: false,
            closed: false,
            finished: false,
            output,
        };
        Link { config, state: Mutex::new(state), changed: Condvar::new() }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn wake_thread(&self) {
        let mut state = self.lock();
        let has_news = state.has_news();
        let resume = state.resume.take_if(|_| has_news);
        drop(state);
        match resume {
            Some(resume) => resume(),
            None => _ = self.changed.notify_one(),
        }
    }

    /// The thread's last call, after [`Next::Idle`].
    pub fn rest(&self, resume: Resume) {
        let mut state = self.lock();
        state.output.bytes.shrink_to_fit();
        state.resume = Some(resume);
        drop(state);
        self.wake_thread();
    }

    pub fn close(&self) {
        let mut state = self.lock();
        state.closed = true;
        state.raise_interrupt();
        drop(state);
        self.wake_thread();
    }

    pub fn finish(&self) {
        let mut state = self.lock();
        state.finished = true;
        state.interrupt = None;
        state.output.task.wake_by_ref();
    }

    /// Waits for the next request. Replies are flushed only when none is ready, so a pipeline gets one write.
    pub fn next(&self) -> Next {
        let mut state = self.lock();
        state.working = false;
        state.resume_reading();
        loop {
            if state.queue.is_empty() || self.is_full(&state) {
                state.output.flush();
            }
            if state.closed {
                return Next::Closed;
            }
            if !self.is_full(&state) {
                if let Some(message) = state.queue.pop_front() {
                    state.queued_bytes -= message.len() + QUEUE_SLOT_BYTES;
                    state.shrink_lease();
                    state.working = true;
                    state.resume_reading();
                    return Next::Request { message, interrupted: state.interrupts_queued > 0 };
                }
                if let Some(failure) = state.refusal.clone() {
                    return Next::Refused(failure);
                }
                state.output.bytes.shrink_to(2 * self.config.reply_buffer_bytes);
            }
            if !self.wait_for_news(&mut state) {
                return Next::Idle;
            }
        }
    }

    /// False if the thread has waited long enough, and has nothing left to do.
    fn wait_for_news(&self, state: &mut MutexGuard<State>) -> bool {
        let wait = if WAITING_THREADS.fetch_add(1, Relaxed) < MAX_LONG_WAITS { LONG_WAIT } else { SHORT_WAIT };
        let timed_out = self.changed.wait_for(state, wait).timed_out();
        WAITING_THREADS.fetch_sub(1, Relaxed);
        !timed_out || state.has_news()
    }

    pub fn send(&self, message: Message) -> Result<(), Failure> {
        let chunks = message.into_chunks().map_err(Failure::internal)?;
        let mut state = self.lock();
        let buffer = state.output.buffer();
        chunks.iter().for_each(|chunk| buffer.extend_from_slice(chunk));
        Ok(())
    }

    pub fn send_record(&self, record: &[u8]) -> Result<(), Failure> {
        let mut state = self.lock();
        if self.is_full(&state) {
            state.output.flush();
        }
        while !state.is_interrupted() {
            if !self.is_full(&state) {
                chunks::write_message(state.output.buffer(), record);
                return Ok(());
            }
            self.changed.wait(&mut state);
        }
        Err(Failure::terminated())
    }

    pub fn flush(&self) {
        self.lock().output.flush();
    }

    pub fn is_interrupted(&self) -> bool {
        self.lock().is_interrupted()
    }

    pub fn reset_done(&self) {
        let mut state = self.lock();
        state.interrupts_queued -= 1;
        if let Some(interrupt) = state.interrupt.as_ref().filter(|_| !state.is_interrupted()) {
            interrupt.clear();
        }
    }

    pub fn logged_in(&self, interrupt: Arc<dyn Interrupt>) {
        let mut state = self.lock();
        state.interrupt = Some(interrupt);
        state.login_deadline = None;
    }

    pub fn logged_off(&self) {
        let mut state = self.lock();
        state.interrupt = None;
        state.login_deadline = Some(Instant::now() + self.config.login_timeout);
        state.output.task.wake_by_ref();
    }

    /// Counts bytes already sent as well: the buffer only empties once all of it has gone.
    fn is_full(&self, state: &State) -> bool {
        state.output.bytes.len() > self.config.reply_buffer_bytes
    }
}

impl State {
    pub fn enqueue(&mut self, message: Vec<u8>) {
        if request::interrupts(&message) {
            self.interrupts_queued += 1;
            self.raise_interrupt();
        }
        self.queued_bytes += message.len() + QUEUE_SLOT_BYTES;
        self.queue.push_back(message);
        // Started here so that the thread need not wake the task for it.
        self.output.ticking = true;
    }

    /// Whether there is memory for the queue and for this much of the next request.
    pub fn hold(&mut self, unfinished_bytes: usize) -> bool {
        if unfinished_bytes < std::mem::replace(&mut self.unfinished_bytes, unfinished_bytes) {
            self.shrink_lease();
        }
        self.lease.cover(self.queued_bytes + unfinished_bytes)
    }

    fn shrink_lease(&mut self) {
        self.lease.shrink_to(self.queued_bytes + self.unfinished_bytes);
    }

    pub fn is_idle(&self) -> bool {
        !self.working && self.queue.is_empty()
    }

    fn has_news(&self) -> bool {
        self.closed || !self.queue.is_empty() || self.refusal.is_some()
    }

    fn is_interrupted(&self) -> bool {
        self.closed || self.interrupts_queued > 0
    }

    /// Has the task look again at whether there is room for more requests.
    fn resume_reading(&self) {
        if self.reading_paused {
            self.output.task.wake_by_ref();
        }
    }

    fn raise_interrupt(&self) {
        if let Some(interrupt) = &self.interrupt {
            interrupt.raise();
        }
    }
}

/// Whole messages on their way to the socket.
pub(crate) struct Output {
    socket: Pin<Box<dyn AsyncWrite + Send>>,
    pub task: Waker,
    bytes: Vec<u8>,
    sent: usize,
    /// A flush has begun, and goes on whenever the socket has room.
    pub flushing: bool,
    /// The task is to call `tick` soon.
    pub ticking: bool,
    /// The buffered bytes were already there at the last tick.
    stale: bool,
    pub error: Option<io::Error>,
}

impl Output {
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        if !self.ticking && !self.flushing {
            self.ticking = true;
            self.task.wake_by_ref();
        }
        &mut self.bytes
    }

    /// Bytes that are already on their way do as well as a NOOP.
    pub fn send_noop(&mut self) {
        if !self.flushing {
            self.buffer().extend(chunks::NOOP);
        }
    }

    /// Flushes what has waited for a whole interval, which the replies to a quick pipeline never have.
    pub fn tick(&mut self) {
        if self.stale {
            self.flush();
        }
        self.stale = !self.bytes.is_empty() && !self.flushing;
        self.ticking = self.stale;
    }

    pub fn flush(&mut self) {
        if self.error.is_some() || (self.bytes.is_empty() && !self.flushing) {
            return;
        }
        let outcome = self.poll_flush();
        self.flushing = outcome.is_pending();
        if let Poll::Ready(Err(error)) = outcome {
            self.error = Some(error);
            self.task.wake_by_ref();
        }
    }

    pub fn poll_shutdown(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_flush())?;
        self.socket.as_mut().poll_shutdown(context)
    }

    fn poll_flush(&mut self) -> Poll<io::Result<()>> {
        let mut context = Context::from_waker(&self.task);
        while self.sent < self.bytes.len() {
            match ready!(self.socket.as_mut().poll_write(&mut context, &self.bytes[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        self.bytes.clear();
        self.sent = 0;
        self.stale = false;
        self.socket.as_mut().poll_flush(&mut context)
    }
}
