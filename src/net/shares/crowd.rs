//! The connections in a share that is open to all, and which of them make way for new ones.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::ledger::Resource;

pub struct Occupant {
    /// For IPv6, its /64, since one host may have all of that.
    network: IpAddr,
    used: [AtomicUsize; 2],
    pub is_evicted: AtomicBool,
    pub waker: AtomicWaker,
}

impl Occupant {
    pub fn used(&self, resource: Resource) -> &AtomicUsize {
        &self.used[resource as usize]
    }
}

/// Oldest first.
#[derive(Default)]
pub struct Crowd(Mutex<Vec<Weak<Occupant>>>);

impl Crowd {
    pub fn enter(&self, address: IpAddr) -> Arc<Occupant> {
        let network = match address.to_canonical() {
            IpAddr::V6(ip) => IpAddr::V6((ip.to_bits() >> 64 << 64).into()),
            ip => ip,
        };
        let (used, is_evicted, waker) = Default::default();
        let occupant = Arc::new(Occupant { network, used, is_evicted, waker });
        let mut all = self.0.lock();
        // Those that have shown a session use nothing here any more.
        if all.len() == all.capacity() {
            all.retain(|other| {
                other
                    .upgrade()
                    .is_some_and(|other| other.used.iter().any(|used| used.load(SeqCst) > 0))
            });
        }
        all.push(Arc::downgrade(&occupant));
        occupant
    }

    /// Evicts, from the address that uses most, its oldest connection, until the rest fit.
    pub fn thin_out(&self, resource: Resource, limit: usize) {
        let all = self.0.lock();
        let staying = all
            .iter()
            .filter_map(Weak::upgrade)
            .filter(|occupant| !occupant.is_evicted.load(SeqCst));
        let mut users: Vec<_> =
            staying.map(|occupant| (occupant.used(resource).load(SeqCst), occupant)).collect();
        let mut by_network = HashMap::<_, usize>::new();
        for (used, occupant) in &users {
            *by_network.entry(occupant.network).or_default() += used;
        }
        while by_network.values().sum::<usize>() > limit {
            let heaviest = by_network.values().max();
            let is_due = |(used, occupant): &(usize, Arc<Occupant>)| {
                *used > 0 && by_network.get(&occupant.network) == heaviest
            };
            let Some(at) = users.iter().position(is_due) else { return };
            let (used, occupant) = users.remove(at);
            by_network.entry(occupant.network).and_modify(|sum| *sum -= used);
            occupant.is_evicted.store(true, SeqCst);
            occupant.waker.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heaviest_address_loses_its_oldest_connection() {
        for (occupants, limit, evicted) in [
            (&[("10.0.0.1", 1), ("10.0.0.2", 1), ("10.0.0.2", 1)][..], 2, &[1][..]),
            (&[("10.0.0.1", 1), ("10.0.0.1", 1), ("10.0.0.2", 9)], 10, &[2]),
            (&[("10.0.0.1", 1), ("10.0.0.2", 1), ("10.0.0.3", 1)], 1, &[0, 1]),
            (&[("10.0.0.1", 0), ("10.0.0.1", 2), ("10.0.0.1", 2)], 2, &[1]),
            (&[("fd00:1::1", 1), ("fd00:2::1", 1), ("fd00:2::2", 1)], 2, &[1]),
            (&[("10.0.0.1", 1)], 1, &[]),
        ] {
            let crowd = Crowd::default();
            let enter = |&(address, used): &(&str, usize)| {
                let occupant = crowd.enter(address.parse().unwrap());
                occupant.used(Resource::Places).store(used, SeqCst);
                occupant
            };
            let all: Vec<_> = occupants.iter().map(enter).collect();
            crowd.thin_out(Resource::Places, limit);
            let gone: Vec<_> =
                (0..all.len()).filter(|&at| all[at].is_evicted.load(SeqCst)).collect();
            assert_eq!(gone, evicted, "{occupants:?}");
        }
    }
}
