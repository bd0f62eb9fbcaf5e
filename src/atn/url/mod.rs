//! The one parser for addresses. Policies, artifacts and requests all pass through it, so that
//! a spelling cannot mean one thing to a rule and another to the dialler.

mod host;
mod path;
mod pattern;
mod services;

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

pub use host::Host;
pub use path::{Path, has_dot_segment};
pub use pattern::{Destination, HostPattern, parse_method};
pub use services::{ServiceNames, search_list};

vocabulary! {
    Scheme {
        Http = "http",
        Https = "https",
    }
}

impl Scheme {
    pub fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub scheme: Scheme,
    pub host: Host,
    pub port: u16,
}

impl Origin {
    /// Reads `host[:port]`.
    pub fn from_authority(scheme: Scheme, authority: &str) -> Result<Self, String> {
        let (host, port) = split_port(authority)?;
        Ok(Self { scheme, host: host.parse()?, port: port.unwrap_or(scheme.default_port()) })
    }

    /// The value for a `Host` header.
    pub fn authority(&self) -> String {
        let mut text = String::with_capacity(64);
        let _ = self.write_authority(&mut text);
        text
    }

    fn write_authority(&self, out: &mut impl fmt::Write) -> fmt::Result {
        match &self.host {
            Host::Name(name) => out.write_str(name)?,
            address => write!(out, "{address}")?,
        }
        if self.port != self.scheme.default_port() {
            out.write_char(':')?;
            out.write_str(itoa::Buffer::new().format(self.port))?;
        }
        Ok(())
    }

    pub fn at(&self, path: Path) -> Url {
        Url { origin: self.clone(), path, query: None }
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url: Url = text.parse()?;
        if url.path.as_str() != "/" || url.query.is_some() {
            return Err(format!("{text:?} is not an origin: it has a path"));
        }
        Ok(url.origin)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.scheme.as_str())?;
        f.write_str("://")?;
        self.write_authority(f)
    }
}

serde_as_text!(Origin);

/// An HTTP URL in settled form. `Display` leaves the query out, because it may hold secrets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub origin: Origin,
    pub path: Path,
    pub query: Option<String>,
}

impl Url {
    /// Joins an origin and a request target such as `/a/b?c`.
    pub fn join(origin: Origin, target: &str) -> Result<Self, String> {
        let (path, query) = match target.split_once('?') {
            Some((path, query)) => (path, Some(query.to_owned())),
            None => (target, None),
        };
        Ok(Self { origin, path: path.parse()?, query })
    }

    /// As it may be logged.
    pub fn clipped(&self) -> Cow<'_, Self> {
        self.path.clipped().map_or(Cow::Borrowed(self), |path| Cow::Owned(self.origin.at(path)))
    }

    /// The request target to send.
    pub fn target(&self) -> String {
        match &self.query {
            Some(query) => format!("{}?{query}", self.path),
            None => self.path.as_str().into(),
        }
    }
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (Some(scheme), rest) = split_scheme(text)? else {
            return Err("a URL starts with http:// or https://".into());
        };
        let rest = rest.split_once('#').map_or(rest, |(rest, _)| rest);
        let (authority, target) =
            rest.split_at(memchr::memchr2(b'/', b'?', rest.as_bytes()).unwrap_or(rest.len()));
        Self::join(Origin::from_authority(scheme, authority)?, target)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.origin, self.path)
    }
}

json_schema!(Url, {"type": "string"});

impl serde::Serialize for Url {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Url {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(serde::de::Error::custom)
    }
}

/// An agent's stable identifier (ATN §4.2.2). Two ids are the same only if spelled the same.
/// A SPIFFE ID is at home at its trust domain, until [`Self::at`] says where below that.
#[derive(Clone, Debug, Eq)]
pub struct AgentId {
    text: String,
    url: Url,
}

impl AgentId {
    const MAX_LENGTH: usize = 1024;

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    pub fn origin(&self) -> &Origin {
        &self.url.origin
    }
}

impl AgentId {
    pub fn is_spiffe(&self) -> bool {
        self.text.starts_with("spiffe://")
    }

    /// This agent as `origin` serves it, if its id lies under that.
    pub fn at(&self, origin: &Origin) -> Option<Self> {
        let is_in_trust_domain = || {
            let domain = self.text.split('/').nth(2).unwrap_or_default();
            origin
                .host
                .to_string()
                .strip_suffix(domain)
                .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        };
        let lies_under = if self.is_spiffe() {
            origin.scheme == Scheme::Https && is_in_trust_domain()
        } else {
            self.origin() == origin
        };
        lies_under.then(|| Self { text: self.text.clone(), url: origin.at(self.url.path.clone()) })
    }
}

impl PartialEq for AgentId {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl FromStr for AgentId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The id travels in the ATN-Peer header.
        let plain = |byte: u8| byte.is_ascii_graphic() && !b"?#".contains(&byte);
        let located = text
            .strip_prefix("spiffe://")
            .filter(|rest| !rest.contains(':'))
            .map_or(text.into(), |rest| format!("https://{rest}"));
        if !located.starts_with("https://")
            || text.len() > Self::MAX_LENGTH
            || !text.bytes().all(plain)
        {
            return Err(format!(
                "{text:?} is not an agent id: write an https:// URL or a SPIFFE ID, in ASCII, without a query"
            ));
        }
        Ok(Self { text: text.to_owned(), url: located.parse()? })
    }
}

impl fmt::Display for AgentId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

serde_as_text!(AgentId);

fn split_scheme(text: &str) -> Result<(Option<Scheme>, &str), String> {
    // The first slash, if there is a scheme, is that of its `://`.
    let (start, rest) = text.split_at(text.bytes().position(|byte| byte == b'/').unwrap_or(0));
    match (start.strip_suffix(':'), rest.strip_prefix("//")) {
        (Some("http"), Some(rest)) => Ok((Some(Scheme::Http), rest)),
        (Some("https"), Some(rest)) => Ok((Some(Scheme::Https), rest)),
        (Some(scheme), Some(rest)) => Ok((Some(scheme.to_ascii_lowercase().parse()?), rest)),
        _ => Ok((None, text)),
    }
}

fn split_port(authority: &str) -> Result<(&str, Option<u16>), String> {
    if authority.contains('@') {
        return Err("an address cannot hold a user name or password".into());
    }
    match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => Ok((host, Some(parse_port(port)?))),
        _ => Ok((authority, None)),
    }
}

fn parse_port(text: &str) -> Result<u16, String> {
    text.parse()
        .ok()
        .filter(|&port| port != 0 && !text.starts_with('+'))
        .ok_or_else(|| format!("{text:?} is not a port from 1 to 65535"))
}

#[cfg(test)]
mod tests;
