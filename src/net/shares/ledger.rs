//! Who may take how much. Each holder has a floor that nobody else can touch, and what the floors
//! leave over is common.

use super::totals::Totals;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resource {
    /// In bytes.
    Memory,
    /// One for each connection and each HTTP/2 stream.
    Places,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holder {
    /// All callers without a session.
    Strangers,
    /// The callers of the health port, or of the admin port.
    Port,
    Agent,
    /// The peers that one trust entry lets in.
    Entry,
}

impl Holder {
    /// Whether anyone can use its share, which can then only make room by dropping someone.
    pub fn is_open_to_all(self) -> bool {
        matches!(self, Self::Strangers | Self::Port)
    }
}

pub struct Ledger {
    totals: Totals,
    /// How many trust entries may call in. `None` if the gate has no inbound port.
    pub entries: Option<usize>,
    accounts: Vec<(Holder, [usize; 2])>,
}

impl Ledger {
    pub fn new(totals: Totals) -> Self {
        Self { totals, entries: None, accounts: Vec::new() }
    }

    pub fn open(&mut self, holder: Holder) -> usize {
        self.accounts.push((holder, [0; 2]));
        self.accounts.len() - 1
    }

    fn total(&self, resource: Resource) -> usize {
        match resource {
            Resource::Memory => self.totals.memory,
            Resource::Places => self.totals.connections,
        }
    }

    pub fn floor(&self, holder: Holder, resource: Resource) -> usize {
        let total = self.total(resource);
        match (holder, resource, self.entries) {
            (Holder::Port, Resource::Memory, _) => 0,
            (Holder::Port, Resource::Places, _) => (total / 16).min(64),
            (Holder::Agent, _, None) => total - 2 * self.floor(Holder::Port, resource),
            (_, _, None) => 0,
            (Holder::Strangers, Resource::Memory, _) => total / 8,
            (Holder::Strangers, Resource::Places, _) => (total / 8).min(1024),
            (Holder::Agent, ..) => total / 4,
            (Holder::Entry, _, Some(entries)) => total / 4 / entries.max(1),
        }
    }

    fn common(&self, resource: Resource) -> usize {
        let floor = |holder| self.floor(holder, resource);
        let entries = self.entries.unwrap_or(0) * floor(Holder::Entry);
        self.total(resource)
            - (floor(Holder::Strangers) + 2 * floor(Holder::Port) + floor(Holder::Agent) + entries)
    }

    /// The most that a holder could ever have.
    pub fn ceiling(&self, holder: Holder, resource: Resource) -> usize {
        self.floor(holder, resource)
            + match holder {
                Holder::Strangers | Holder::Port => 0,
                Holder::Entry => self.common(resource) / 2,
                Holder::Agent => self.common(resource),
            }
    }

    pub fn used(&self, account: usize, resource: Resource) -> usize {
        self.accounts[account].1[resource as usize]
    }

    /// Says whether it fits. In a share that is open to all, it is taken even so.
    pub fn take(&mut self, account: usize, resource: Resource, amount: usize) -> bool {
        let holder = self.accounts[account].0;
        self.accounts[account].1[resource as usize] += amount;
        let used = self.used(account, resource);
        let fits = used <= self.floor(holder, resource)
            || (used <= self.ceiling(holder, resource)
                && self.borrowed(resource) <= self.common(resource));
        if !fits && !holder.is_open_to_all() {
            self.give_back(account, resource, amount);
        }
        fits
    }

    pub fn give_back(&mut self, account: usize, resource: Resource, amount: usize) {
        self.accounts[account].1[resource as usize] -= amount;
    }

    fn borrowed(&self, resource: Resource) -> usize {
        let borrowers = self.accounts.iter().filter(|(holder, _)| !holder.is_open_to_all());
        let excess = |(holder, used): &(Holder, [usize; 2])| {
            used[resource as usize].saturating_sub(self.floor(*holder, resource))
        };
        borrowers.map(excess).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::Resource::Memory;
    use super::*;

    fn take_all(ledger: &mut Ledger, account: usize) -> usize {
        (0..).take_while(|_| ledger.take(account, Memory, 1)).count()
    }

    #[test]
    fn whoever_comes_first_leaves_the_others_their_floors() {
        use Holder::{Agent, Entry, Strangers};
        for (entries, order) in [
            (Some(2), &[(Entry, 250), (Entry, 250), (Strangers, 100), (Agent, 200)][..]),
            (Some(2), &[(Agent, 500), (Entry, 100), (Entry, 100), (Strangers, 100)]),
            (Some(2), &[(Strangers, 100), (Entry, 250), (Agent, 350), (Entry, 100)]),
            (Some(0), &[(Strangers, 100), (Agent, 700)]),
            (None, &[(Agent, 800)]),
        ] {
            let totals = Totals { memory: 800, connections: 800 };
            let mut ledger = Ledger { entries, ..Ledger::new(totals) };
            for &(holder, most) in order {
                let account = ledger.open(holder);
                assert_eq!(take_all(&mut ledger, account), most);
            }
        }
    }
}
