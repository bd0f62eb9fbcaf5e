//! Credentials that the gate adds to the agent's calls, and keeps out of the replies.

use std::borrow::Cow;
use std::path::Path;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use memchr::memmem;
use percent_encoding::{
    AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_decode_str, utf8_percent_encode,
};
use pingora_http::ResponseHeader;

use crate::decide::{Clearance, Code, Refusal};
use crate::policy::{Policy, SecretSource};
use crate::relay::{Filter, Passed, UpstreamRequest};
use crate::wire::coding::Coding;

/// Where an agent may have put a credential of its own.
const CREDENTIAL_HEADERS: [&str; 4] = ["authorization", "x-api-key", "x-goog-api-key", "api-key"];
const CREDENTIAL_PARAMETERS: [&str; 2] = ["key", "access_token"];

/// The largest error reply that is searched for the secret. A larger one is withheld.
const MAX_ERROR_BODY: usize = 1 << 20;

/// Reads a secret afresh, so that a changed file takes effect at once. No error holds its value.
pub fn read(source: &SecretSource, folder: &Path) -> Result<String, String> {
    let (name, text) = match source {
        SecretSource::Env(name) => {
            (format!("the environment variable {name}"), std::env::var(name).ok())
        }
        SecretSource::File(path) => (
            format!("the file {}", path.display()),
            std::fs::read_to_string(folder.join(path)).ok(),
        ),
    };
    let text = text.ok_or_else(|| format!("{name} is missing or is not text"))?;
    match text.trim_start_matches('\u{feff}').trim() {
        "" => Err(format!("{name} is empty")),
        secret if secret.contains(char::is_control) => {
            Err(format!("{name} holds more than one line"))
        }
        secret => Ok(secret.to_owned()),
    }
}

/// Says what is wrong with each secret of the policy that cannot be read.
pub fn unreadable(policy: &Policy) -> impl Iterator<Item = String> {
    policy.secret_sources().filter_map(|source| {
        Some(format!("a secret cannot be read: {}", read(source, &policy.folder).err()?))
    })
}

/// Replaces whatever credential the agent sent by the clearance's secret, if it has one.
pub fn attach(
    clearance: &mut Clearance,
    folder: &Path,
    request: &mut UpstreamRequest,
) -> Result<Option<Redactor>, Refusal> {
    let Some(secret) = clearance.secret else {
        return Ok(None);
    };
    if clearance.call.method == Method::TRACE {
        let detail = format!("TRACE would send the secret of {} back", clearance.rule);
        return Err(Code::DestinationNotListed.because(detail));
    }
    let unavailable =
        |why| Code::StoreUnavailable.because(format!("the secret of {}: {why}", clearance.rule));
    let value = read(&secret.source, folder).map_err(unavailable)?;
    let mut header = HeaderValue::try_from(format!("{}{value}", secret.prefix))
        .map_err(|_| unavailable("it cannot go in a header".into()))?;
    header.set_sensitive(true);

    for name in CREDENTIAL_HEADERS {
        request.head.remove_header(name);
    }
    request.set(secret.header.clone(), header);
    request.accept_readable_codings();
    if let (Some(query), true) = (&clearance.call.url.query, clearance.api.is_some()) {
        let is_credential = |pair: &&str| {
            let name =
                percent_decode_str(pair.split('=').next().unwrap_or_default()).decode_utf8_lossy();
            CREDENTIAL_PARAMETERS.contains(&&*name)
        };
        let kept: Vec<_> = query.split('&').filter(|pair| !is_credential(pair)).collect();
        clearance.call.url.query = (!kept.is_empty()).then(|| kept.join("&"));
    }
    Ok(Some(Redactor::new(&value)))
}

/// Servers quote a key that they turn down. This takes it out of headers and error bodies.
pub struct Redactor {
    spellings: [String; 4],
    error: Option<(Option<Coding>, BytesMut)>,
}

impl Redactor {
    /// The secret as it stands, and as JSON and URLs escape it.
    fn new(secret: &str) -> Self {
        let quoted = serde_json::json!(secret).to_string();
        let in_json = &quoted[1..quoted.len() - 1];
        const IN_URL: &AsciiSet =
            &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
        let in_url = utf8_percent_encode(secret, IN_URL).to_string();
        Self {
            spellings: [secret.into(), in_json.into(), in_json.replace('/', "\\/"), in_url],
            error: None,
        }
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
