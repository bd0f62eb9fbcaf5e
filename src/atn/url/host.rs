//! Host names and IP addresses, one spelling each.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    /// Lower case, in ASCII, without a trailing dot.
    Name(Arc<str>),
    /// An IPv4-mapped address is held as IPv4.
    Ip(IpAddr),
}

impl Host {
    /// The host as a certificate names it: an IPv6 address has no brackets.
    pub fn bare(&self) -> String {
        match self {
            Self::Name(name) => name.to_string(),
            Self::Ip(ip) => ip.to_string(),
        }
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if is_settled(text) {
            return Ok(Self::Name(text.into()));
        }
        Self::settle(text)
    }
}

/// Whether `text` is a name that [`Host::settle`] would leave as it is. Nearly all are.
fn is_settled(text: &str) -> bool {
    let labels = || text.as_bytes().split(|&byte| byte == b'.');
    let is_plain = |label: &[u8]| {
        (1..=63).contains(&label.len())
            && !label.starts_with(b"xn--")
            && label.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    // A name that ends in a number is read as an address.
    text.len() <= 253
        && labels().all(is_plain)
        && labels().next_back().is_some_and(|last| last[0].is_ascii_lowercase())
}

impl Host {
    fn settle(text: &str) -> Result<Self, String> {
        let invalid = |why: &dyn fmt::Display| format!("{text:?} is not a host: {why}");
        match url::Host::parse(text).map_err(|error| invalid(&error))? {
            url::Host::Ipv4(ip) => Ok(Self::Ip(ip.into())),
            url::Host::Ipv6(ip) => Ok(Self::Ip(ip.to_canonical())),
            url::Host::Domain(mut name) => {
                if name.ends_with('.') {
                    name.pop();
                }
                if name.len() > 253 || !name.split('.').all(is_label) {
                    return Err(invalid(&"use letters, digits, - and _ between single dots"));
                }
                Ok(Self::Name(name.into()))
            }
        }
    }
}

fn is_label(label: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    (1..=63).contains(&label.len()) && label.bytes().all(allowed)
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Ip(IpAddr::V4(ip)) => ip.fmt(f),
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
        }
    }
}

serde_as_text!(Host);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_way_reads_a_name_as_the_long_way_does() {
        let labels =
            ["a", "A", "0", "0x1", "1a", "-", "a--b", "xn--a", "xn--bcher-kva", "_", "", "é"];
        for [one, two, three] in
            labels.iter().flat_map(|a| labels.iter().flat_map(move |b| labels.map(|c| [*a, *b, c])))
        {
            for text in [three.to_owned(), format!("{one}.{two}.{three}")] {
                assert_eq!(text.parse(), Host::settle(&text), "{text}");
            }
        }
    }
}
