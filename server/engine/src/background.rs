//! A thread that parks while it has no work, and that ends with its database.

use std::sync::OnceLock;
use std::thread::{Builder, JoinHandle, Thread};

use parking_lot::Mutex;
use retegraph_ivm::STACK_BYTES;

#[derive(Default)]
pub struct BackgroundThread(Mutex<Option<JoinHandle<()>>>);

impl BackgroundThread {
    /// `waker` gets the handle by which others unpark it.
    pub fn start(
        &self,
        name: &str,
        waker: &OnceLock<Thread>,
        run: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<()> {
        let thread = Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(run)?;
        let _ = waker.set(thread.thread().clone());
        *self.0.lock() = Some(thread);
        Ok(())
    }

    /// The queue of fills must have been stopped, which tells the thread to end.
    pub fn join(&self) {
        if let Some(thread) = self.0.lock().take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
