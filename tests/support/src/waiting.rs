//! Waits for what another thread or process does.

use std::time::{Duration, Instant};

/// Turns a server that hangs into a test that fails.
pub const GIVE_UP: Duration = Duration::from_secs(120);

/// Tries until there is an answer.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        match attempt() {
            Some(answer) => return answer,
            None => assert!(started.elapsed() < GIVE_UP, "it never happened"),
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}
