//! Fake addresses for the names that the agent looks up.
//!
//! The agent never needs a real address, since the gate dials by name. A fake one only has to
//! lead back to its name when a connection says nothing else about where it is going.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use parking_lot::Mutex;

use crate::jose::Digest;

/// The start of an IPv4 address and of an IPv6 one. A name's place makes up the last 16 bits.
type Prefixes = ([u8; 2], [u16; 7]);

/// 198.18.0.0/16 is set aside for benchmarks and routed nowhere; the other is a local prefix.
const PRIVATE: Prefixes = ([198, 18], [0xfd61, 0x746e, 0, 0, 0, 0, 0]);

/// Agents refuse to fetch from an address that is not public. These are, by their kind, but no
/// public server has them.
const PUBLIC_LOOKING: Prefixes = ([28, 18], [0x3e61, 0x746e, 0, 0, 0, 0, 0]);

pub struct FakeIps {
    /// For names other than internal ones.
    usual: Prefixes,
    names: Mutex<HashMap<u16, String>>,
}

impl FakeIps {
    /// Only where no packet has a way out is it safe to hand out another's addresses.
    pub fn new(is_sealed: bool) -> Self {
        Self { usual: if is_sealed { PUBLIC_LOOKING } else { PRIVATE }, names: Mutex::default() }
    }

    /// A name's place comes from its hash, so that it keeps its address when the gate restarts.
    pub fn addresses_of(&self, name: &str, is_internal: bool) -> (Ipv4Addr, Ipv6Addr) {
        let digest = Digest::of(name);
        let places = digest.as_bytes().as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair));
        // Some clients take addresses that end in 0 or 255 for a network's own.
        let places: Vec<_> =
            places.filter(|place| !matches!(place % 256, 0 | 255)).chain([1]).collect();
        let mut taken = self.names.lock();
        let free = places.iter().find(|place| taken.get(place).is_none_or(|holder| holder == name));
        let place = *free.unwrap_or(&places[0]);
        taken.insert(place, name.to_owned());

        let ([a, b], v6) = if is_internal { PRIVATE } else { self.usual };
        let ([c, d], mut segments) = (place.to_be_bytes(), [place; 8]);
        segments[..7].copy_from_slice(&v6);
        ([a, b, c, d].into(), segments.into())
    }

    pub fn name_at(&self, ip: IpAddr) -> Option<String> {
        let place = [PRIVATE, self.usual].into_iter().find_map(|(v4, v6)| match ip {
            IpAddr::V4(ip) => ip.octets().starts_with(&v4).then(|| ip.to_bits() as u16),
            IpAddr::V6(ip) => ip.segments().starts_with(&v6).then(|| ip.to_bits() as u16),
        });
        self.names.lock().get(&place?).cloned()
    }
}
