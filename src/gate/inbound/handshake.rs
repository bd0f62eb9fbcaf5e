//! Answers handshake messages, on a thread of their own. Anyone can send one, and reading it takes
//! long enough that a flood of them would slow the sessions that are already open.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Response};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

use crate::atn::handshake::TOKEN_HEADER;
use crate::decide::{Code, Refusal};
use crate::gate::reply::document;
use crate::net::{Downstream, Failure, MAX_DOCUMENT, TlsInfo};
use crate::peering::Peering;

pub const JOSE: &str = "application/jose";

const MOST_AT_ONCE: usize = 256;

static WORKER: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("handshakes").enable_all().build()
});

pub async fn answer(
    client: &mut Downstream<'_>,
    peering: &Arc<Peering>,
    tls: &TlsInfo,
) -> Result<Response<Bytes>, Failure> {
    if client.head().method != Method::POST {
        return Err(Code::Malformed.because("a handshake message is sent with POST").into());
    }
    let body = client.read_body(MAX_DOCUMENT).await?;
    let (peering, tls) = (peering.clone(), tls.clone());
    let answer = on_worker(async move { peering.answer(&body, &tls).await }).await??;
    let mut response = document(answer.status, JOSE, answer.message.to_string());
    if let Some(Ok(mut token)) = answer.token.map(HeaderValue::try_from) {
        token.set_sensitive(true);
        response.headers_mut().insert(TOKEN_HEADER, token);
    }
    Ok(response)
}

async fn on_worker<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, Refusal> {
    static SLOTS: Semaphore = Semaphore::const_new(MOST_AT_ONCE);
    let _slot = SLOTS.try_acquire().map_err(|_| {
        let detail = format!("the gate is already answering {MOST_AT_ONCE} handshake messages");
        Code::RateLimited.because(detail).retry_after(Duration::from_secs(1))
    })?;
    let failed = || Code::HandshakeFailed.because("the gate could not answer the message");
    WORKER.as_ref().map_err(|_| failed())?.spawn(work).await.map_err(|_| failed())
}
