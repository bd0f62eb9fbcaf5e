//! Keeps a secret out of the replies to the calls that carried it.

use std::borrow::Cow;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue};
use memchr::memmem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use pingora_http::ResponseHeader;

use crate::decide::Refusal;
use crate::relay::{Filter, Passed};
use crate::wire::coding::Coding;

/// The largest error reply that is searched for the secret. A larger one is withheld.
const MAX_ERROR_BODY: usize = 1 << 20;

/// Servers quote a key that they turn down. This takes it out of headers and error bodies.
#[derive(Default)]
pub struct Redactor {
    spellings: Vec<String>,
    error: Option<(Option<Coding>, BytesMut)>,
}

impl Redactor {
    /// Adds a secret as it stands, and as JSON and URLs escape it.
    pub fn hide(&mut self, secret: &str) {
        let quoted = serde_json::json!(secret).to_string();
        let in_json = &quoted[1..quoted.len() - 1];
        const IN_URL: &AsciiSet =
            &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
        let in_url = utf8_percent_encode(secret, IN_URL).to_string();
        self.spellings.extend([secret.into(), in_json.into(), in_json.replace('/', "\\/"), in_url]);
    }

    fn is_in(&self, text: &[u8]) -> bool {
        self.spellings.iter().any(|spelling| memmem::find(text, spelling.as_bytes()).is_some())
    }

    fn quoting(&self, headers: &HeaderMap) -> Vec<HeaderName> {
        let quotes = |value: &HeaderValue| {
            self.is_in(&Cow::from(percent_decode(value.as_bytes()))) || self.is_in(value.as_bytes())
        };
        headers.iter().filter(|(_, value)| quotes(value)).map(|(name, _)| name.clone()).collect()
    }
}

#[async_trait]
impl Filter for Redactor {
    fn trailers(&mut self, trailers: &mut HeaderMap) {
        for name in self.quoting(trailers) {
            trailers.remove(name);
        }
    }

    fn head(&mut self, head: &mut ResponseHeader) -> Result<(), Refusal> {
        for name in self.quoting(&head.headers) {
            head.remove_header(&name);
        }
        let _ = head.set_reason_phrase(None);
        if head.status.as_u16() >= 300 {
            self.error = Some((Coding::of(&head.headers).ok(), BytesMut::new()));
            head.remove_header(&CONTENT_LENGTH);
            head.remove_header(&CONTENT_ENCODING);
        }
        Ok(())
    }

    async fn body(&mut self, piece: Bytes) -> Passed {
        let Some((coding, body)) = &mut self.error else {
            return piece.into();
        };
        if body.len() + piece.len() > MAX_ERROR_BODY {
            *coding = None;
        } else {
            body.extend_from_slice(&piece);
        }
        Bytes::new().into()
    }

    async fn end(&mut self) -> Bytes {
        let Some((coding, body)) = self.error.take() else {
            return Bytes::new();
        };
        match coding.and_then(|coding| coding.decode(body.freeze(), MAX_ERROR_BODY).ok()) {
            Some(body) if !self.is_in(&body) => body,
            Some(body) => {
                let text = String::from_utf8_lossy(&body).into_owned();
                self.spellings
                    .iter()
                    .fold(text, |text, spelling| text.replace(spelling, "[secret]"))
                    .into()
            }
            None => Bytes::from_static(
                b"atn-gate withheld an error that it could not search for its secret",
            ),
        }
    }
}
