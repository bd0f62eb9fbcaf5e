//! Handshake messages are answered on a thread of their own. Anyone can send one, and reading it
//! takes long enough that a flood of them would slow the sessions that are already open.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

use crate::decide::{Code, Refusal};

const MOST_AT_ONCE: usize = 256;

static DESK: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("handshakes").enable_all().build()
});

pub async fn run<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, Refusal> {
    static PLACES: Semaphore = Semaphore::const_new(MOST_AT_ONCE);
    let _place = PLACES.try_acquire().map_err(|_| {
        let detail = format!("the gate is already answering {MOST_AT_ONCE} handshake messages");
        Code::RateLimited.because(detail).retry_after(Duration::from_secs(1))
    })?;
    let failed = || Code::HandshakeFailed.because("the gate could not answer the message");
    DESK.as_ref().map_err(|_| failed())?.spawn(work).await.map_err(|_| failed())
}
