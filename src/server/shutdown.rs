//! How a listener tells its connections to finish, and learns that they have.

use tokio::sync::watch;
use tokio_util::task::TaskTracker;

/// The listener's side.
#[derive(Default)]
pub struct Shutdown {
    closing: watch::Sender<bool>,
    requests: TaskTracker,
}

/// A connection's side.
#[derive(Clone)]
pub struct ShutdownWatch {
    pub closing: watch::Receiver<bool>,
    pub requests: TaskTracker,
}

impl Shutdown {
    pub fn watch(&self) -> ShutdownWatch {
        ShutdownWatch { closing: self.closing.subscribe(), requests: self.requests.clone() }
    }

    /// Completes when no request is in flight.
    pub async fn drain(&self) {
        self.closing.send_replace(true);
        self.requests.close();
        self.requests.wait().await;
    }
}
