//! Lets a server finish its work when it is asked to stop.

use std::io;

use retegraph_tools::signals::{self, Process};

/// From now on a signal completes the future, and no longer ends the process. Needs a tokio runtime.
pub fn request(process: Process) -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let request = {
        use std::task::Poll;

        use tokio::signal::unix::{SignalKind, signal};
        let listeners = signals::stop_signals(process).map(|number| signal(SignalKind::from_raw(number)));
        let mut listeners = listeners.collect::<io::Result<Vec<_>>>()?;
        std::future::poll_fn(move |context| {
            let has_come = listeners.iter_mut().any(|listener| listener.poll_recv(context).is_ready());
            if has_come { Poll::Ready(()) } else { Poll::Pending }
        })
    };
    #[cfg(not(unix))]
    let request = async { _ = tokio::signal::ctrl_c().await };
    signals::stop_exiting_at_once();
    Ok(request)
}
