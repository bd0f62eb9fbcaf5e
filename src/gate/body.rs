//! Makes sense of a request body that has been read whole.

use std::io::ErrorKind;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use pingora_http::RequestHeader;
use tokio::sync::Semaphore;

use crate::decide::{Code, Refusal};
use crate::wire::coding::{Coding, MAX_BODY};

/// Parsing more than this would hold up the other requests on its thread.
const INLINE: usize = 64 << 10;

/// Runs heavy work off the workers, a few at a time so that its memory is bounded too.
pub async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    static SLOTS: Semaphore = Semaphore::const_new(2);
    let _slot = SLOTS.acquire().await.ok()?;
    tokio::task::spawn_blocking(work).await.ok()
}

/// Decodes a body and gives it to `parse`.
pub async fn parse<T: Send + 'static>(
    head: &RequestHeader,
    body: Bytes,
    parse: impl FnOnce(Bytes) -> Result<T, String> + Send + 'static,
) -> Result<T, Refusal> {
    let malformed = |why: String| Code::Malformed.because(why);
    // A server that honours `charset=utf-7` would read other text than we do.
    for value in head.headers.get_all(CONTENT_TYPE) {
        let value =
            String::from_utf8_lossy(value.as_bytes()).to_lowercase().replace(['"', '-', ' '], "");
        if value.matches("charset").count() != value.matches("charset=utf8").count() {
            return Err(malformed("the body's charset must be UTF-8".into()));
        }
    }
    let coding = Coding::of(&head.headers).map_err(malformed)?;
    let is_quick = coding == Coding::Identity && body.len() <= INLINE;
    let work = move || {
        let text = coding.decode(body, MAX_BODY).map_err(|error| match error.kind() {
            ErrorKind::FileTooLarge => Code::RequestTooLarge.because(error),
            _ => malformed(format!("the body is not valid {coding}: {error}")),
        })?;
        parse(text).map_err(malformed)
    };
    if is_quick {
        return work();
    }
    offload(work).await.ok_or_else(|| malformed("the body could not be read".into()))?
}
