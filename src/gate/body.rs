//! Makes sense of a request body that has been read whole, within its share of memory.

use std::io::ErrorKind;

use bytes::Bytes;
use http::header::CONTENT_TYPE;

use crate::decide::{Code, Refusal};
use crate::jose::json;
use crate::net::{Downstream, SMALL};
use crate::wire::coding::Coding;

/// What one of a share's few workers may use for the moment, beyond what is set aside.
const EACH_WORKER: usize = 8 << 20;

/// A text that takes no more room than this is parsed in about the time of a hop to another thread.
const QUICK: usize = 384 << 10;

fn malformed(why: impl std::fmt::Display) -> Refusal {
    Code::Malformed.because(why)
}

pub struct Body {
    pub bytes: Bytes,
    /// The most that it may expand to.
    pub limit: usize,
    /// Whether all of its values are kept until the request is over.
    pub stays_parsed: bool,
}

/// Decodes a body and gives it to `parse`.
pub async fn parse<T: Send + 'static>(
    client: &mut Downstream<'_>,
    Body { bytes: body, limit, stays_parsed }: Body,
    parse: impl FnOnce(Bytes) -> Result<T, String> + Send + 'static,
) -> Result<T, Refusal> {
    // A server that honours `charset=utf-7` would read other text than we do.
    for value in client.head().headers.get_all(CONTENT_TYPE) {
        let value =
            String::from_utf8_lossy(value.as_bytes()).to_lowercase().replace(['"', '-', ' '], "");
        if value.matches("charset").count() != value.matches("charset=utf8").count() {
            return Err(malformed("the body's charset must be UTF-8"));
        }
    }
    let text = match Coding::of(&client.head().headers).map_err(malformed)? {
        Coding::Identity => body,
        coding => Box::pin(decode(client, coding, body, limit)).await?,
    };
    if stays_parsed {
        client.lasting_room.reserve(json::room_to_parse(&text)).await?;
    }
    // Parsing more would hold up the other requests on its thread.
    if text.len() <= SMALL {
        client.room.shrink(0);
        return parse(text).map_err(malformed);
    }
    let copy = text.len() + text.len() / 4;
    let room = json::room_to_parse(&text);
    client.room.reserve(copy.max(room.saturating_sub(EACH_WORKER))).await?;
    let parsed = match room {
        ..=QUICK => parse(text),
        _ => offload(client, move || parse(text)).await?,
    };
    client.room.shrink(copy);
    parsed.map_err(malformed)
}

/// Its size is learned first, by decoding it to nowhere.
async fn decode(
    client: &mut Downstream<'_>,
    coding: Coding,
    body: Bytes,
    limit: usize,
) -> Result<Bytes, Refusal> {
    let unreadable = |error: std::io::Error| match error.kind() {
        ErrorKind::FileTooLarge => Code::RequestTooLarge.because(error),
        _ => malformed(format!("the body is not valid {coding}: {error}")),
    };
    let encoded = body.clone();
    let length =
        offload(client, move || coding.measure(encoded, limit)).await?.map_err(unreadable)?;
    client.room.reserve(2 * length + length / 4).await?;
    let text = offload(client, move || coding.decode_measured(body, length)).await?;
    Ok(client.room.keep(text.map_err(unreadable)?))
}

async fn offload<T: Send + 'static>(
    client: &mut Downstream<'_>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    client.seat.share().offload(work).await.ok_or_else(|| malformed("the body could not be read"))
}
