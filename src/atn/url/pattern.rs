//! Destination patterns: `[METHOD ][scheme://]host[:port][/path]`.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use http::Method;
use ipnet::IpNet;

use super::{Host, Origin, Path, Scheme, Url, parse_port, split_port, split_scheme};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Name(String),
    /// Every name that ends in this text, which starts with a dot.
    Suffix(String),
    /// A single IP address is a network of one.
    Network(IpNet),
}

impl HostPattern {
    pub fn matches(&self, host: &Host) -> bool {
        match (self, host) {
            (Self::Name(exact), Host::Name(name)) => **exact == **name,
            (Self::Suffix(suffix), Host::Name(name)) => name.ends_with(suffix),
            (Self::Network(network), Host::Ip(ip)) => network.contains(ip),
            _ => false,
        }
    }

    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Name(exact), Self::Name(name)) => exact == name,
            (Self::Suffix(suffix), Self::Name(name) | Self::Suffix(name)) => name.ends_with(suffix),
            (Self::Network(wider), Self::Network(network)) => wider.contains(network),
            _ => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct PathPattern {
    stem: Path,
    is_prefix: bool,
}

impl PathPattern {
    fn matches(&self, path: &Path) -> bool {
        if self.is_prefix {
            path.as_str().starts_with(self.stem.as_str())
        } else {
            *path == self.stem
        }
    }

    fn matches_loosely(&self, path: &Path) -> bool {
        let (stem, path) = (self.stem.loosely(), path.loosely());
        match path.strip_prefix(&stem) {
            None => false,
            Some("") => true,
            Some(rest) => {
                self.is_prefix && (rest.starts_with('/') || !self.stem.as_str().ends_with('/'))
            }
        }
    }

    fn covers(&self, other: &Self) -> bool {
        self.matches(&other.stem) && (self.is_prefix || !other.is_prefix)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ports {
    One(u16),
    /// 80 and 443, which is what no port means.
    Web,
    All,
}

/// A set of requests. It keeps the spelling that it was given, and compares by meaning.
#[derive(Clone, Debug)]
pub struct Destination {
    text: String,
    method: Option<Method>,
    scheme: Option<Scheme>,
    host: HostPattern,
    /// What the host may be short for, in a cluster.
    full_names: Vec<HostPattern>,
    ports: Ports,
    path: Option<PathPattern>,
}

impl Destination {
    pub fn host(&self) -> &HostPattern {
        &self.host
    }

    /// Its host as written, and then what that may be short for.
    pub fn hosts(&self) -> impl Iterator<Item = &HostPattern> {
        std::iter::once(&self.host).chain(&self.full_names)
    }

    /// Has a Service's short name match its full name too.
    pub fn expand(&mut self, full_names: impl Fn(&str) -> Vec<String>) {
        let (name, pattern): (_, fn(String) -> HostPattern) = match &self.host {
            HostPattern::Name(name) => (name, HostPattern::Name),
            HostPattern::Suffix(name) => (name, HostPattern::Suffix),
            HostPattern::Network(_) => return,
        };
        self.full_names = full_names(name).into_iter().map(pattern).collect();
    }

    /// Whether some host and port are in both.
    pub fn shares_server_with(&self, other: &Self) -> bool {
        let shares_port = match (self.ports, other.ports) {
            (Ports::One(port), _) => other.has_port(port),
            (_, Ports::One(port)) => self.has_port(port),
            _ => true,
        };
        shares_port
            && self
                .hosts()
                .any(|ours| other.hosts().any(|host| ours.covers(host) || host.covers(ours)))
    }

    /// Whether every host of `other` is one of its own.
    pub fn covers_host_of(&self, other: &Self) -> bool {
        self.hosts().any(|pattern| pattern.covers(&other.host))
    }

    /// Whether a server could take the path of `other` for its own, or for one below that.
    pub fn may_hold_path_of(&self, other: &Self) -> bool {
        let Some(ours) = &self.path else { return true };
        let theirs = other.path_stem().map(Path::loosely).unwrap_or_default();
        theirs.strip_prefix(&ours.stem.loosely()).is_some_and(|rest| {
            ours.is_prefix || rest.is_empty() || rest.starts_with(['/', '.', ' '])
        })
    }

    /// The same pattern, but with `port` in place of its scheme's own.
    pub fn on_port_by_default(self, port: u16) -> Self {
        match self.text.rsplit(['/', ']']).next().is_some_and(|host| host.contains(':')) {
            true => self,
            false => format!("{self}:{port}").parse().unwrap_or(self),
        }
    }

    /// The same pattern, but where it names no port or scheme, it matches every port.
    pub fn on_any_port(mut self) -> Self {
        if self.ports == Ports::Web {
            self.ports = Ports::All;
        }
        self
    }

    /// The ports that it names on this machine's loopback address.
    pub fn loopback_ports(&self) -> Vec<u16> {
        let is_loopback = match &self.host {
            HostPattern::Name(name) => name == "localhost",
            HostPattern::Network(network) => network.addr().is_loopback(),
            HostPattern::Suffix(_) => false,
        };
        match self.ports {
            Ports::One(port) if is_loopback => vec![port],
            Ports::Web if is_loopback => vec![80, 443],
            _ => Vec::new(),
        }
    }

    pub fn names_path(&self) -> bool {
        self.path.is_some()
    }

    /// Its path, without the `*` that it may end in.
    pub fn path_stem(&self) -> Option<&Path> {
        self.path.as_ref().map(|pattern| &pattern.stem)
    }

    /// Whether the pattern can be judged without seeing a request.
    pub fn is_whole_origin(&self) -> bool {
        self.method.is_none() && self.path.is_none()
    }

    pub fn matches(&self, method: &Method, url: &Url) -> bool {
        self.touches(&url.origin)
            && self.method.as_ref().is_none_or(|listed| listed == method)
            && self.path.as_ref().is_none_or(|pattern| pattern.matches(&url.path))
    }

    /// As [`Self::matches`], but also for spellings that a forgiving server would equate.
    pub fn matches_loosely(&self, method: &Method, url: &Url) -> bool {
        let same_method =
            |listed: &Method| listed == method || (listed == "GET" && method == "HEAD");
        self.touches(&url.origin)
            && self.method.as_ref().is_none_or(same_method)
            && (self.path.as_ref()).is_none_or(|pattern| pattern.matches_loosely(&url.path))
    }

    /// Whether the path goes on from the pattern's with a `/` or a `.`, as many routers let it.
    pub fn is_extended_by(&self, url: &Url) -> bool {
        let is_extended = |stem: String| {
            !stem.is_empty()
                && url
                    .path
                    .loosely()
                    .strip_prefix(&stem)
                    .is_some_and(|rest| rest.starts_with(['/', '.', ' ']))
        };
        self.touches(&url.origin) && self.path_stem().map(Path::loosely).is_some_and(is_extended)
    }

    /// Whether some request to this origin matches.
    pub fn touches(&self, origin: &Origin) -> bool {
        self.reaches(&origin.host, origin.port)
            && self.scheme.is_none_or(|scheme| scheme == origin.scheme)
    }

    /// Whether some request to this host and port matches, under either scheme.
    pub fn reaches(&self, host: &Host, port: u16) -> bool {
        self.hosts().any(|pattern| pattern.matches(host)) && self.has_port(port)
    }

    /// Whether every request to this origin matches.
    pub fn spans(&self, origin: &Origin) -> bool {
        self.is_whole_origin() && self.touches(origin)
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.covers_host_of(other)
            && (self.method.is_none() || self.method == other.method)
            && (self.scheme.is_none() || self.scheme == other.scheme)
            && match other.ports {
                Ports::One(port) => self.has_port(port),
                ports => ports == self.ports || self.ports == Ports::All,
            }
            && (self.path.as_ref())
                .is_none_or(|pattern| other.path.as_ref().is_some_and(|path| pattern.covers(path)))
    }

    /// As [`Self::covers`], but for POSTs alone, and under either scheme.
    pub fn covers_posts_to(&self, other: &Self) -> bool {
        let method = self.method.clone().filter(|method| method != Method::POST);
        let ports =
            if matches!(self.ports, Ports::One(80 | 443)) { Ports::Web } else { self.ports };
        Self { method, scheme: None, ports, ..self.clone() }.covers(other)
    }

    fn has_port(&self, port: u16) -> bool {
        match self.ports {
            Ports::One(only) => only == port,
            Ports::Web => matches!(port, 80 | 443),
            Ports::All => true,
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let (method, rest) = match text.split_once(' ') {
            Some((method, rest)) => (Some(parse_method(method)?), rest.trim_start()),
            None => (None, text),
        };
        let (scheme, rest) = split_scheme(rest)?;
        let (host, ports, path) = match parse_network(rest)? {
            Some(parts) => parts,
            None => parse_name(rest)?,
        };
        Ok(Self {
            text: text.to_owned(),
            method,
            scheme,
            host,
            full_names: Vec::new(),
            ports: ports
                .or(scheme.map(|scheme| Ports::One(scheme.default_port())))
                .unwrap_or(Ports::Web),
            path: parse_path(path)?,
        })
    }
}

pub fn parse_method(text: &str) -> Result<Method, String> {
    if text.len() > 512 {
        return Err("the method is over 512 characters long".into());
    }
    // Some servers fold case, so `delete` would slip past a rule about DELETE.
    let upper = |byte: u8| byte.is_ascii_uppercase() || byte == b'-';
    Method::from_str(text)
        .ok()
        .filter(|_| text.bytes().all(upper))
        .ok_or_else(|| format!("{text:?} is not an HTTP method in capitals"))
}

type Parts<'a> = (HostPattern, Option<Ports>, &'a str);

fn split_path(text: &str) -> (&str, &str) {
    text.split_at(text.find('/').unwrap_or(text.len()))
}

/// Reads `10.0.0.0/8`, `fd00::/8` or `[fd00::]/8`, then a port and a path.
fn parse_network(text: &str) -> Result<Option<Parts<'_>>, String> {
    let Some((address, rest)) = text.split_once('/') else {
        return Ok(None);
    };
    let (tail, path) = split_path(rest);
    let (length, port) = match tail.split_once(':') {
        Some((length, port)) => (length, Some(port)),
        None => (tail, None),
    };
    let (Ok(address), Ok(length)) =
        (address.trim_matches(['[', ']']).parse::<IpAddr>(), length.parse::<u32>())
    else {
        return Ok(None);
    };
    let mapped_bits = if address.to_canonical() == address { 0 } else { 96 };
    let network = length
        .checked_sub(mapped_bits)
        .and_then(|length| IpNet::new(address.to_canonical(), length.try_into().ok()?).ok())
        .ok_or_else(|| format!("/{length} is not a prefix length for {address}"))?;
    let ports = match port {
        Some("*") => Some(Ports::All),
        port => port.map(parse_port).transpose()?.map(Ports::One),
    };
    Ok(Some((HostPattern::Network(network.trunc()), ports, path)))
}

fn parse_name(text: &str) -> Result<Parts<'_>, String> {
    let (authority, path) = split_path(text);
    if let Ok(ip) = authority.parse::<Ipv6Addr>() {
        return Ok((HostPattern::Network(ip.to_canonical().into()), None, path));
    }
    let (host, ports) = match authority.strip_suffix(":*") {
        Some(host) => (host, Some(Ports::All)),
        None => split_port(authority).map(|(host, port)| (host, port.map(Ports::One)))?,
    };
    let suffix = host.strip_prefix("*.");
    if suffix.unwrap_or(host).contains('*') {
        return Err("a wildcard host is written *.example.com".into());
    }
    let host = match (suffix, suffix.unwrap_or(host).parse()?) {
        (None, Host::Name(name)) => HostPattern::Name(name.to_string()),
        (None, Host::Ip(ip)) => HostPattern::Network(ip.into()),
        (Some(_), Host::Name(name)) => HostPattern::Suffix(format!(".{name}")),
        (Some(_), Host::Ip(_)) => return Err("write a range of addresses as a CIDR".into()),
    };
    Ok((host, ports, path))
}

fn parse_path(text: &str) -> Result<Option<PathPattern>, String> {
    if matches!(text, "" | "/*") {
        return Ok(None);
    }
    let stem = text.strip_suffix('*');
    if stem.unwrap_or(text).contains(['*', '?', '#', ' ']) {
        return Err("a path is exact or ends in *, and has no query".into());
    }
    let is_prefix = stem.is_some();
    if is_prefix && (text.ends_with("/.*") || text.ends_with("/..*")) {
        return Err("a prefix cannot end in a dot segment".into());
    }
    let stem = stem.unwrap_or(text).parse()?;
    Ok(Some(PathPattern { stem, is_prefix }))
}

impl PartialEq for Destination {
    fn eq(&self, other: &Self) -> bool {
        self.covers(other) && other.covers(self)
    }
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text.trim()).map_err(|why| format!("bad destination pattern: {why}"))
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

serde_as_text!(Destination);
