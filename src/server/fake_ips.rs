//! Fake addresses for the names that the agent looks up.
//!
//! The agent never needs a real address, since the gate dials by name. A fake one only has to
//! lead back to its name when a connection says nothing else about where it is going.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use parking_lot::Mutex;

use crate::jose::Digest;

/// 198.18.0.0/16 is set aside for benchmarks and routed nowhere; the other is a local prefix.
const IPV4_PREFIX: [u8; 2] = [198, 18];
const IPV6_PREFIX: [u16; 7] = [0xfd61, 0x746e, 0, 0, 0, 0, 0];

#[derive(Default)]
pub struct FakeIps(Mutex<HashMap<u16, String>>);

impl FakeIps {
    /// A name's place comes from its hash, so that it keeps its address when the gate restarts.
    pub fn addresses_of(&self, name: &str) -> (Ipv4Addr, Ipv6Addr) {
        let digest = Digest::of(name);
        let places = digest.as_bytes().as_chunks().0.iter().map(|pair| u16::from_be_bytes(*pair));
        // Some clients take addresses that end in 0 or 255 for a network's own.
        let places: Vec<_> =
            places.filter(|place| !matches!(place % 256, 0 | 255)).chain([1]).collect();
        let mut taken = self.0.lock();
        let free = places.iter().find(|place| taken.get(place).is_none_or(|holder| holder == name));
        let place = *free.unwrap_or(&places[0]);
        taken.insert(place, name.to_owned());

        let ([a, b], [c, d], mut segments) = (IPV4_PREFIX, place.to_be_bytes(), [place; 8]);
        segments[..7].copy_from_slice(&IPV6_PREFIX);
        ([a, b, c, d].into(), segments.into())
    }

    pub fn name_at(&self, ip: IpAddr) -> Option<String> {
        let place = match ip {
            IpAddr::V4(ip) => ip.octets().starts_with(&IPV4_PREFIX).then(|| ip.to_bits() as u16),
            IpAddr::V6(ip) => ip.segments().starts_with(&IPV6_PREFIX).then(|| ip.to_bits() as u16),
        };
        self.0.lock().get(&place?).cloned()
    }
}
