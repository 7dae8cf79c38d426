//! What the signals that ask for a stop do: SIGTERM, SIGINT and SIGHUP.
//!
//! The first process of a container gets only the signals that it handles. So each command has handlers from its
//! start, which exit at once. A command that comes to have something to finish then takes the signals over.

use std::ffi::c_int;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

/// A shell reports death by a signal as this plus the signal's number.
const SIGNALLED: c_int = 128;

static EXITS_AT_ONCE: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| Arc::new(AtomicBool::new(true)));

/// Found before any handler is set, since that hides whether a signal was ignored.
static STOP_SIGNALS: LazyLock<Vec<c_int>> = LazyLock::new(|| [SIGTERM, SIGINT].into_iter().chain(hang_up()).collect());

#[derive(Clone, Copy, PartialEq)]
pub enum Process {
    /// Runs until it is stopped, so a stop is a success.
    Service,
    /// A service for which SIGHUP is no stop, since it has a certificate to reload.
    Reloading,
    /// Has an end, so a stop is a failure.
    Job,
    /// A job that handles SIGINT itself.
    Interactive,
}

pub fn set_up(process: Process) -> io::Result<()> {
    for &signal in STOP_SIGNALS.iter() {
        let exit_code = match process {
            Process::Reloading if is_hang_up(signal) => {
                flag::register(signal, Arc::default())?;
                continue;
            }
            Process::Service | Process::Reloading => 0,
            Process::Interactive if signal == SIGINT => continue,
            _ if std::process::id() == 1 => SIGNALLED + signal,
            // The signal itself ends any other process.
            _ => continue,
        };
        flag::register_conditional_shutdown(signal, exit_code, EXITS_AT_ONCE.clone())?;
    }
    // Handled, a limit on file size fails the write, and does not end the process.
    #[cfg(unix)]
    flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
    Ok(())
}

/// From now on the process runs to its end.
pub fn ignore_stop() -> io::Result<()> {
    for &signal in STOP_SIGNALS.iter() {
        flag::register(signal, Arc::default())?;
    }
    stop_exiting_at_once();
    Ok(())
}

pub fn stop_signals(process: Process) -> impl Iterator<Item = c_int> {
    STOP_SIGNALS.iter().copied().filter(move |signal| process != Process::Reloading || !is_hang_up(*signal))
}

fn is_hang_up(signal: c_int) -> bool {
    ![SIGTERM, SIGINT].contains(&signal)
}

/// For a command that has set handlers of its own.
pub fn stop_exiting_at_once() {
    EXITS_AT_ONCE.store(false, SeqCst);
}

/// SIGHUP, unless it is ignored: a process under `nohup` must outlive its terminal.
#[cfg(target_os = "linux")]
fn hang_up() -> Option<c_int> {
    use signal_hook::consts::SIGHUP;
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let ignored = u128::from_str_radix(status.split_once("SigIgn:")?.1.split_whitespace().next()?, 16).ok()?;
    (ignored & (1 << (SIGHUP - 1)) == 0).then_some(SIGHUP)
}

/// Without `/proc`, no safe call tells whether SIGHUP is ignored.
#[cfg(not(target_os = "linux"))]
fn hang_up() -> Option<c_int> {
    None
}
