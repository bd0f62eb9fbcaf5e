//! Lets an editor see, and change, each JSON message of a reply: the whole body, or each event.

use std::task::{Context, Poll};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG};
use pingora_http::ResponseHeader;
use serde_json::{Value, json};

use super::filter::{Filter, Passed};
use crate::decide::{Code, Refusal};
use crate::wire::coding::{Coding, Decoder, MAX_BODY, MAX_EXPANSION};
use crate::wire::framing::{Framer, Framing};
use crate::wire::object::parse_leniently;

pub trait JsonEditor: Send {
    /// Says whether it changed the message. `null` in its place takes it out of a list.
    fn edit(&mut self, message: &mut Value) -> impl Future<Output = bool> + Send;

    /// Whether the client may see all, so that what is not JSON can pass too.
    fn only_looks(&self) -> bool {
        false
    }

    /// The reply has an error status, and will not be read.
    fn note_error(&mut self) {}

    /// A whole event to add to the stream.
    fn poll_own(&mut self, _: &mut Context) -> Poll<Bytes> {
        Poll::Pending
    }

    /// An event that has a name of its own, and text that is not JSON. It passes as it is.
    fn note_event(&mut self, _name: &[u8], _text: &[u8]) {}
}

pub struct JsonFilter<E> {
    pub editor: E,
    /// `None` for a reply that is passed on unread.
    decoder: Option<Decoder>,
    framer: Option<Framer>,
    whole: BytesMut,
}

impl<E: JsonEditor> JsonFilter<E> {
    pub fn new(editor: E) -> Self {
        Self { editor, decoder: None, framer: None, whole: BytesMut::new() }
    }

    /// The new text, if there is one. What is not JSON gives way to an error, since the editor
    /// could not take out of it what the client may not see.
    async fn edit(&mut self, text: &[u8]) -> Option<Vec<u8>> {
        if text.trim_ascii().is_empty() {
            return None;
        }
        let Some(mut body) = parse_leniently(text) else {
            let error = json!({"code": 502, "message": "atn-gate: the server's reply is not JSON"});
            let reply = json!({"jsonrpc": "2.0", "id": null, "error": error});
            return (!self.editor.only_looks()).then(|| reply.to_string().into());
        };
        let mut has_changed = false;
        match &mut body {
            Value::Array(batch) => {
                for message in &mut *batch {
                    has_changed |= self.editor.edit(message).await;
                }
                batch.retain(|message| !message.is_null());
            }
            message => has_changed = self.editor.edit(message).await,
        }
        has_changed.then(|| body.to_string().into_bytes())
    }

    async fn edit_event(&mut self, event: &[u8], out: &mut BytesMut) {
        let (lines, text) =
            (event.split(|byte| matches!(byte, b'\r' | b'\n')), Framing::Sse.payload(event));
        let name = lines
            .clone()
            .filter_map(|line| line.strip_prefix(b"event:"))
            .next_back()
            .map(<[u8]>::trim_ascii);
        if let Some(name) =
            name.filter(|name| !matches!(*name, b"" | b"message") && !text.contains(&b'{'))
        {
            self.editor.note_event(name, &text);
            return out.extend_from_slice(event);
        }
        let Some(data) = self.edit(&text).await else {
            return out.extend_from_slice(event);
        };
        for line in lines.filter(|line| !line.is_empty() && !line.starts_with(b"data:")) {
            out.extend_from_slice(&[line, b"\n"].concat());
        }
        out.extend_from_slice(&[&b"data: "[..], &data, b"\n\n"].concat());
    }

    async fn take_in(&mut self, piece: &[u8], out: &mut BytesMut) -> Result<(), String> {
        let Some(framer) = &mut self.framer else {
            self.whole.extend_from_slice(piece);
            return if self.whole.len() > MAX_BODY {
                Err(format!("it is over {MAX_BODY} bytes"))
            } else {
                Ok(())
            };
        };
        framer.push(piece);
        while let Some(event) = self.framer.as_mut().map_or(Ok(None), Framer::next_event)? {
            self.edit_event(&event, out).await;
        }
        Ok(())
    }
}

pub(super) fn unreadable(why: impl std::fmt::Display) -> Refusal {
    Code::ResponseTooLarge.because(format!("the gate must read this reply, and cannot: {why}"))
}

#[async_trait]
impl<E: JsonEditor> Filter for JsonFilter<E> {
    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        if head.status.is_success() {
            let coding = Coding::of(&head.headers).map_err(unreadable)?;
            self.decoder = Some(Decoder::new(coding, MAX_EXPANSION).map_err(unreadable)?);
            self.framer = Framing::of(&head.headers)
                .filter(|framing| *framing == Framing::Sse)
                .map(Framer::new);
            for name in [CONTENT_ENCODING, CONTENT_LENGTH, ETAG] {
                head.remove_header(&name);
            }
        } else {
            self.editor.note_error();
        }
        Ok(())
    }

    async fn body(&mut self, piece: Bytes) -> Passed {
        let Some(decoder) = &mut self.decoder else {
            return piece.into();
        };
        let mut out = BytesMut::new();
        let outcome = match decoder.push(piece) {
            Ok(piece) => self.take_in(&piece, &mut out).await,
            Err(error) => Err(error.to_string()),
        };
        Passed { piece: out.freeze(), cut: outcome.err().map(unreadable) }
    }

    fn poll_own(&mut self, cx: &mut Context) -> Poll<Bytes> {
        self.editor.poll_own(cx)
    }

    fn held(&self) -> usize {
        self.whole.len() + self.framer.as_ref().map_or(0, Framer::held)
    }

    async fn end(&mut self) -> Bytes {
        let (whole, mut out) = (self.whole.split().freeze(), BytesMut::new());
        match self.framer.as_mut().map(Framer::rest) {
            Some(rest) => self.edit_event(&rest, &mut out).await,
            None => return self.edit(&whole).await.map_or(whole, Bytes::from),
        }
        out.freeze()
    }
}
