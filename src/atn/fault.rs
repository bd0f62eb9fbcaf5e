//! Why a handshake cannot go on.

use std::fmt;

use super::Kind;

vocabulary! {
    RejectCode {
        VersionMismatch = "version_mismatch",
        ArtifactInvalid = "artifact_invalid",
        ArtifactsRequired = "artifacts_required",
        BindingMismatch = "binding_mismatch",
        Untrusted = "untrusted",
        Revoked = "revoked",
        Replay = "replay",
        TimestampSkew = "timestamp_skew",
        LimitExceeded = "limit_exceeded",
        Malformed = "malformed",
        // When every capability is dropped, the last of these three that occurs is reported.
        ScopeUnsatisfiable = "scope_unsatisfiable",
        RefusalMatch = "refusal_match",
        BudgetExhausted = "budget_exhausted",
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{code}: {detail}")]
pub struct Fault {
    pub code: RejectCode,
    pub detail: String,
    /// The artifacts that `artifacts_required` asks for.
    pub required: Vec<Kind>,
}

impl Fault {
    pub fn requiring(required: Vec<Kind>) -> Self {
        let names: Vec<_> = required.iter().map(|kind| kind.role()).collect();
        let detail = format!(
            "these artifacts must be shown, each named by its digest: {}",
            names.join(", ")
        );
        Self { required, ..RejectCode::ArtifactsRequired.because(detail) }
    }
}

impl RejectCode {
    pub fn because(self, detail: impl fmt::Display) -> Fault {
        Fault { code: self, detail: clip(detail.to_string()), required: Vec::new() }
    }

    /// For `map_err`: blames the error on `what`.
    pub fn in_<E: fmt::Display>(self, what: &str) -> impl FnOnce(E) -> Fault {
        move |error| self.because(format_args!("{what}: {error}"))
    }
}

/// Bounds a text that may quote a peer, and keeps control characters out of it.
pub fn clip(text: String) -> String {
    const MAX_CHARS: usize = 1000;
    let printable = |c: char| if c.is_control() { '\u{fffd}' } else { c };
    let mut clipped: String = text.chars().take(MAX_CHARS).map(printable).collect();
    if text.chars().nth(MAX_CHARS).is_some() {
        clipped.push('…');
    }
    clipped
}

/// For an error that may quote a URL. All from a `?` goes, up to the last quotation mark.
pub fn without_queries(text: String) -> String {
    let starts_query = |&(at, _): &(usize, &str)| text[at + 1..].starts_with(|c: char| c != ' ');
    let Some((at, _)) = text.match_indices('?').find(starts_query) else { return text };
    let is_quoted = text[..at].contains('"');
    let end = text[at..].rfind('"').filter(|_| is_quoted).map_or(text.len(), |end| at + end);
    format!("{}?…{}", &text[..at], &text[end..])
}

/// An error's text without the ` (os error 2)` that the standard library adds.
pub fn without_error_numbers(text: &str) -> String {
    let mut parts = text.split(" (os error ");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |kept, part| kept + part.split_once(')').map_or(part, |(_, rest)| rest))
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_query_is_left_in_an_error() {
        for (text, left) in [
            ("invalid uri /a?key=1 2", "invalid uri /a?…"),
            (r#""443?key=\"1" is not a port"#, r#""443?…" is not a port"#),
            ("does it trust the CA? If so", "does it trust the CA? If so"),
        ] {
            assert_eq!(super::without_queries(text.into()), left);
        }
    }
}
