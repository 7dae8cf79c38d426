//! A connection's task. It never waits for the session, so it sees a RESET or a disconnect at once.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Sleep, sleep_until, timeout, timeout_at};

use crate::chunks::Assembler;
use crate::lease::Lease;
use crate::link::Link;
use crate::{Backend, Config, connection, decode, handshake};

const READ_BYTES: usize = 16 << 10;
/// Closing a socket with unread input resets it, which can destroy our last reply before the client reads it.
const LINGER: Duration = Duration::from_secs(2);
/// While the socket is not being read, only a failing write can show that the client has gone.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// Serves one client until it leaves, and returns once its session has rolled back and been dropped.
/// Dropping the future interrupts the session and rolls it back as well.
///
/// Each connection takes a thread, so the caller should bound their number. It should also call
/// [`tune_socket`](crate::tune_socket).
/// An error (a refused handshake, a late login, a broken socket) concerns this client only.
pub async fn serve_connection<S>(mut stream: S, backend: Arc<dyn Backend>, config: Arc<Config>) -> io::Result<()>
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let login_deadline = Instant::now() + config.login_timeout;
    let negotiated = timeout_at(login_deadline.into(), handshake::negotiate(&mut stream)).await;
    let version = match negotiated.map_err(|_| late_login())? {
        Ok(version) => version,
        Err(refusal) => {
            let farewell = async {
                stream.shutdown().await?;
                skip_input(&mut stream).await
            };
            let _ = timeout(LINGER, farewell).await;
            return Err(refusal);
        }
    };

    let (input, output) = tokio::io::split(stream);
    let link = Arc::new(Link::new(Box::pin(output), config, login_deadline, Lease::new(backend.clone())));
    connection::spawn(link.clone(), backend, version)?;
    let mut transport = Transport {
        input,
        link,
        assembler: Assembler::default(),
        login_timer: Timer::default(),
        flush_timer: Timer::default(),
        probe_timer: Timer::default(),
        keep_alive_timer: Timer::default(),
    };
    let outcome = poll_fn(|context| transport.poll(context)).await;
    transport.end().await;
    outcome
}

fn late_login() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the client did not log in in time")
}

async fn skip_input(input: &mut (impl AsyncRead + Unpin)) -> io::Result<u64> {
    tokio::io::copy(input, &mut tokio::io::sink()).await
}

struct Transport<R> {
    input: R,
    link: Arc<Link>,
    assembler: Assembler,
    login_timer: Timer,
    flush_timer: Timer,
    probe_timer: Timer,
    keep_alive_timer: Timer,
}

impl<R: AsyncRead + Unpin> Transport<R> {
    /// Ready when either side has ended the conversation.
    fn poll(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        // On the stack, so that an idle connection has none.
        let mut space = [MaybeUninit::uninit(); READ_BYTES];
        let mut buffer = ReadBuf::uninit(&mut space);
        loop {
            let outcome = self.exchange(context, buffer.filled());
            self.link.wake_thread();
            if !ready!(outcome)? {
                return Poll::Ready(Ok(()));
            }
            buffer.clear();
            ready!(Pin::new(&mut self.input).poll_read(context, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Queues the requests in the bytes just `received`, and moves replies and timers along.
    /// True to read on, false when the thread has finished, pending while reading has to wait.
    fn exchange(&mut self, context: &mut Context, mut received: &[u8]) -> Poll<io::Result<bool>> {
        let config = &self.link.config;
        let mut state = self.link.lock();
        state.output.task.clone_from(context.waker());
        if state.finished {
            return Poll::Ready(Ok(false));
        }

        if state.refusal.is_none() {
            while let Some(message) = self.assembler.next_message(&mut received) {
                state.enqueue(message);
            }
        }
        let logged_in = state.login_deadline.is_none();
        let limits = config.limits_when(logged_in);
        let too_large = self.assembler.unfinished_bytes() > limits.message_bytes;
        // A large request may be pipelined behind a login that is about to raise the limit.
        let undecided = too_large && !logged_in && !state.is_idle();
        if too_large && !undecided {
            state.refusal = Some(decode::too_large(limits));
            self.assembler = Assembler::default();
        }
        // Waiting for memory with an empty queue could be for ever: others may hold half a request each.
        if !state.hold(self.assembler.held_bytes()) && state.queued_bytes == 0 {
            self.assembler.skip_message();
        }
        let lacks_memory = !state.hold(self.assembler.held_bytes());
        state.reading_paused = undecided || lacks_memory || state.queued_bytes > limits.queued_bytes;

        if state.output.flushing {
            state.output.flush();
        }
        while self.probe_timer.rings(context, state.reading_paused, || Instant::now() + PROBE_INTERVAL) {
            state.output.send_noop();
        }
        while self.keep_alive_timer.rings(context, !state.is_idle(), || Instant::now() + config.keep_alive_interval) {
            state.output.send_noop();
        }
        while self.flush_timer.rings(context, state.output.ticking, || Instant::now() + config.flush_interval) {
            state.output.tick();
        }
        let deadline = state.login_deadline.unwrap_or_else(Instant::now);
        while self.login_timer.rings(context, !logged_in, || deadline) {
            // After a LOGOFF the timer may still be set for the login before.
            if deadline <= Instant::now() {
                return Poll::Ready(Err(late_login()));
            }
        }
        match &state.output.error {
            Some(error) => Poll::Ready(Err(io::Error::new(error.kind(), error.to_string()))),
            None if state.reading_paused => Poll::Pending,
            None => Poll::Ready(Ok(true)),
        }
    }

    async fn end(&mut self) {
        let link = &self.link;
        link.close();
        poll_fn(|context| {
            let mut state = link.lock();
            state.output.task.clone_from(context.waker());
            if state.finished { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        let shutdown = poll_fn(|context| {
            let mut state = link.lock();
            state.output.task.clone_from(context.waker());
            state.output.poll_shutdown(context)
        });
        let _ = timeout(LINGER, async { tokio::try_join!(shutdown, skip_input(&mut self.input)) }).await;
    }
}

impl<R> Drop for Transport<R> {
    fn drop(&mut self) {
        self.link.close();
    }
}

#[derive(Default)]
struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    /// Sets the timer to `deadline` if it is `wanted` and not yet set. Ringing unsets it.
    fn rings(&mut self, context: &mut Context, wanted: bool, deadline: impl FnOnce() -> Instant) -> bool {
        let rings = wanted && {
            let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline().into())));
            sleep.as_mut().poll(context).is_ready()
        };
        if rings || !wanted {
            self.0 = None;
        }
        rings
    }
}
