//! A placeholder in a header, and how to put a key in its place.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderName, HeaderValue};

use crate::policy::PLACEHOLDER_MARK;

/// Servers echo other headers, or store them where the agent could read them back.
pub fn may_hold_key(name: &HeaderName) -> bool {
    let name = name.as_str();
    ["auth", "key", "token"].iter().any(|word| name.contains(word)) && !name.contains("idempotency")
}

/// A value that is a placeholder: bare, behind a scheme, or as one half of a Basic login.
pub struct Credential {
    scheme: String,
    /// The text on either side of the placeholder, inside a Basic login.
    login: Option<(String, String)>,
    pub placeholder: String,
}

impl Credential {
    pub fn read(value: &HeaderValue) -> Option<Self> {
        let value = value.to_str().ok()?.trim();
        let (scheme, token) = value.split_at(value.rfind(' ').map_or(0, |at| at + 1));
        let is_placeholder = |text: &str| text.contains(PLACEHOLDER_MARK);
        let (login, placeholder) =
            match scheme.trim_end().eq_ignore_ascii_case("basic") && !is_placeholder(token) {
                false => (None, token.to_owned()),
                true => match String::from_utf8(BASE64_STANDARD.decode(token).ok()?)
                    .ok()?
                    .split_once(':')?
                {
                    (user, password) if is_placeholder(password) => {
                        (Some((format!("{user}:"), String::new())), password.to_owned())
                    }
                    (user, password) => {
                        (Some((String::new(), format!(":{password}"))), user.to_owned())
                    }
                },
            };
        is_placeholder(&placeholder).then(|| Self { scheme: scheme.to_owned(), login, placeholder })
    }

    pub fn is_basic(&self) -> bool {
        self.login.is_some()
    }

    /// The scheme, and what follows it once `key` has taken the placeholder's place.
    pub fn with_key(&self, key: &str) -> (&str, String) {
        let token = match &self.login {
            Some((before, after)) => BASE64_STANDARD.encode(format!("{before}{key}{after}")),
            None => key.to_owned(),
        };
        (&self.scheme, token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_takes_the_placeholders_place_in_the_scheme_that_was_used() {
        let basic = |login: &str| format!("Basic {}", BASE64_STANDARD.encode(login));
        for (sent, expected) in [
            ("sk-atn-gate-placeholder".into(), Some("KEY".into())),
            ("Bearer sk-atn-gate-placeholder".into(), Some("Bearer KEY".into())),
            ("token  ghp_atn-gate-placeholder".into(), Some("token  KEY".into())),
            (basic("git:sk-atn-gate-placeholder"), Some(basic("git:KEY"))),
            (basic("sk-atn-gate-placeholder:"), Some(basic("KEY:"))),
            (basic("git:hunter2"), None),
            ("Bearer sk-another".into(), None::<String>),
        ] {
            let credential = Credential::read(&sent.parse().unwrap());
            let replaced = credential.as_ref().map(|credential| credential.with_key("KEY"));
            assert_eq!(
                replaced.map(|(scheme, token)| format!("{scheme}{token}")),
                expected,
                "{sent}"
            );
        }
    }
}
