//! Puts keys into a request: a rule's secret, or the keys that `run` found.

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue, Method};
use memchr::memmem;
use percent_encoding::percent_decode_str;

use super::credential::{Credential, may_hold_key};
use super::redactor::Redactor;
use super::source::read;
use crate::decide::{Call, Clearance, Code, Notice, NoticeKind, Refusal};
use crate::policy::{HeldKey, PLACEHOLDER_MARK, Policy, Secret};
use crate::relay::UpstreamRequest;

/// Where an agent may have put a credential of its own.
const CREDENTIAL_HEADERS: [&str; 4] = ["authorization", "x-api-key", "x-goog-api-key", "api-key"];
const CREDENTIAL_PARAMETERS: [&str; 2] = ["key", "access_token"];

/// A rule's secret replaces whatever credential the agent sent. A key that `run` found replaces only
/// its placeholder. Gives the filter that keeps them out of the reply, if any was put in.
pub fn attach(
    clearance: &mut Clearance,
    policy: &Policy,
    request: &mut UpstreamRequest,
) -> Result<Option<Redactor>, Refusal> {
    let mut writer =
        KeyWriter { policy, rule: clearance.rule, request, redactor: Redactor::default() };
    match clearance.secret {
        Some(secret) => writer.replace_all(secret, clearance)?,
        None if policy.egress.has_placeholders => writer.replace_placeholders(clearance)?,
        None => {}
    }
    if clearance.secret.is_none() {
        return Ok(None);
    }
    if clearance.call.methods().any(|method| method == Method::TRACE) {
        let detail = format!("TRACE would send the secret of {} back", clearance.rule);
        return Err(Code::DestinationNotListed.because(detail));
    }
    writer.request.accept_readable_codings();
    Ok(Some(writer.redactor))
}

struct KeyWriter<'a> {
    policy: &'a Policy,
    rule: &'a str,
    request: &'a mut UpstreamRequest,
    redactor: Redactor,
}

impl KeyWriter<'_> {
    fn replace_all(&mut self, secret: &Secret, clearance: &mut Clearance) -> Result<(), Refusal> {
        // git, for one, can send a token only as the password of a login.
        let login = self.request.head.headers.get(AUTHORIZATION).and_then(Credential::read);
        let login = login.filter(|sent| sent.is_basic() && secret.header == AUTHORIZATION);
        for name in CREDENTIAL_HEADERS {
            self.request.head.remove_header(name);
        }
        if clearance.api.is_some() {
            take_parameters(&mut clearance.call, |_| true);
        }
        self.write(secret, secret.header.clone(), login.as_ref())
    }

    fn replace_placeholders(&mut self, clearance: &mut Clearance) -> Result<(), Refusal> {
        let (keys, headers) = (clearance.held_keys(), &self.request.head.headers);
        let sent: Vec<_> = (headers.iter().filter(|(name, _)| may_hold_key(name)))
            .filter_map(|(name, value)| Some((name.clone(), Credential::read(value)?)))
            .collect();
        let is_foreign =
            |name: &&str| headers.get(*name).is_some_and(|value| Credential::read(value).is_none());
        if clearance.is_to_model() && CREDENTIAL_HEADERS.iter().any(is_foreign) {
            let detail = "the agent sent a key or a login that the gate does not hold, and so can read it; \
                          if it is in a file of variables, name that with --env-file";
            clearance.notices.push(NoticeKind::KeyNotHeld.saying(detail));
        }
        for (name, credential) in sent {
            if let Some(key) = choose(&keys, &credential.placeholder, Some(&name)) {
                self.write(&key.secret, name, Some(&credential))?;
                clearance.secret = Some(&key.secret);
            }
        }
        // A URL ends up in logs, so a key that was meant for the query goes in its usual header.
        let is_ours = |value: &str| !keys.is_empty() && value.contains(PLACEHOLDER_MARK);
        for placeholder in take_parameters(&mut clearance.call, is_ours) {
            if let Some(key) = choose(&keys, &placeholder, None) {
                self.write(&key.secret, key.secret.header.clone(), None)?;
                clearance.secret = Some(&key.secret);
            }
        }
        Ok(())
    }

    /// In the form that was `sent`, or else in the secret's own.
    fn write(
        &mut self,
        secret: &Secret,
        name: HeaderName,
        sent: Option<&Credential>,
    ) -> Result<(), Refusal> {
        let unavailable =
            |why| Code::StoreUnavailable.because(format!("the secret of {}: {why}", self.rule));
        let key = read(&secret.source, &self.policy.folder).map_err(unavailable)?;
        let (scheme, token) =
            sent.map_or((&*secret.prefix, key.clone()), |sent| sent.with_key(&key));
        let mut value = HeaderValue::try_from(format!("{scheme}{token}"))
            .map_err(|_| unavailable("it cannot go in a header".into()))?;
        value.set_sensitive(true);
        self.request.set(name, value);
        self.redactor.hide(&key);
        if token != key {
            self.redactor.hide(&token);
        }
        Ok(())
    }
}

/// The key whose placeholder was sent. One that was typed by hand stands for the key that usually
/// goes in that header, or else for the first.
fn choose<'a>(
    keys: &[&'a HeldKey],
    sent: &str,
    header: Option<&HeaderName>,
) -> Option<&'a HeldKey> {
    let exact = keys.iter().find(|key| key.placeholder == sent);
    let by_header = || keys.iter().find(|key| Some(&key.secret.header) == header);
    exact.or_else(by_header).or(keys.first()).copied()
}

/// Takes the credentials whose values are `wanted` out of the query, and gives those values.
fn take_parameters(call: &mut Call, wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let Some(query) = &call.url.query else { return Vec::new() };
    let (mut kept, mut taken) = (Vec::new(), Vec::new());
    for pair in query.split('&') {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let [name, value] = [name, value].map(|text| percent_decode_str(text).decode_utf8_lossy());
        match CREDENTIAL_PARAMETERS.contains(&&*name) && wanted(&value) {
            true => taken.push(value.into_owned()),
            false => kept.push(pair),
        }
    }
    if !taken.is_empty() {
        call.url.query = (!kept.is_empty()).then(|| kept.join("&"));
    }
    taken
}

/// A placeholder that is about to leave is no key, and the server's refusal will not say why.
pub fn stray_placeholder(request: &UpstreamRequest, call: &Call) -> Option<Notice> {
    let holds = |text: &[u8]| memmem::find(text, PLACEHOLDER_MARK.as_bytes()).is_some();
    let mut values = request.head.headers.values();
    let is_sent = values.any(|value| holds(value.as_bytes()) || Credential::read(value).is_some())
        || holds(call.url.target().as_bytes());
    is_sent.then(|| {
        NoticeKind::PlaceholderSent.saying(
            "the placeholder of a key was sent, since the gate holds no key for this place; set the provider's \
             base URL to it, or give its rule a `secret`",
        )
    })
}
