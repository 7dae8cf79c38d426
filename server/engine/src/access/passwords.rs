//! Argon2id hashes, at the crate's defaults: 19 MiB and two passes.
//!
//! Anyone who reaches a port can ask for one, so the process works on only a few at a time, and all others wait for a turn.

use std::time::{Duration, Instant};

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use parking_lot::{Condvar, Mutex};
use retegraph_storage::{CORES, Code, Error, Result, Text};

const MAX_TURNS: usize = 4;
/// How often one who waits looks whether they should give up.
const POLL: Duration = Duration::from_millis(100);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { turns: 0, wanted_until: None });
static TURN_ENDED: Condvar = Condvar::new();

struct Queue {
    turns: usize,
    /// Until then, one who comes first may be waiting.
    wanted_until: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precedence {
    First,
    /// For those who may be guessing.
    Last,
}

pub struct Turn(());

impl Turn {
    /// Waits for as long as `go_on` succeeds.
    pub fn take<E>(precedence: Precedence, mut go_on: impl FnMut() -> Result<(), E>) -> Result<Self, E> {
        loop {
            go_on()?;
            let mut queue = QUEUE.lock();
            let gives_way = precedence == Precedence::Last && queue.wanted_until > Some(Instant::now());
            if queue.turns < (*CORES / 2).clamp(1, MAX_TURNS) && !gives_way {
                queue.turns += 1;
                queue.wanted_until = None;
                return Ok(Self(()));
            }
            if precedence == Precedence::First {
                queue.wanted_until = Some(Instant::now() + 2 * POLL);
            }
            TURN_ENDED.wait_for(&mut queue, POLL);
        }
    }

    /// A PHC string, with a random salt.
    pub fn hash(&self, password: &str) -> Result<Text> {
        let hash = Argon2::default().hash_password(password.as_bytes());
        let hash =
            hash.map_err(|error| Error::new(Code::Internal, format!("A password could not be hashed: {error}")))?;
        Ok(hash.to_string().into())
    }

    pub fn verify(&self, password: &str, hash: &str) -> bool {
        PasswordHash::new(hash).is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        QUEUE.lock().turns -= 1;
        TURN_ENDED.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_salted_and_fits_one_password() {
        let turn = Turn::take(Precedence::First, || Ok::<(), ()>(())).unwrap();
        let [first, second] = [(); 2].map(|()| turn.hash("open sesame").unwrap());
        assert!(first.starts_with("$argon2id$v=19$m=19456,t=2,p=1$") && first != second, "{first}");
        assert!(turn.verify("open sesame", &first) && !turn.verify("open sesam", &first) && !turn.verify("", ""));
    }

    #[test]
    fn only_a_few_turns_are_given_at_a_time() {
        let take = || {
            let mut tries = 0..2;
            Turn::take(Precedence::Last, || tries.next().map(drop).ok_or(())).ok()
        };
        assert!(std::iter::from_fn(take).take(100).collect::<Vec<_>>().len() <= MAX_TURNS);
    }
}
