//! From two verified parties to the scope that a session may have. Both sides compute it.

use std::time::Duration;

use super::{LONGEST_SESSION, Request};
use crate::atn::algebra::{self, Dropped};
use crate::atn::{
    Capability, Fault, Kind, Need, Party, RejectCode, Schemas, Time, Transport, Trusted,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Initiator,
    Responder,
}

pub struct Negotiation<'a> {
    /// Which side we are.
    pub role: Role,
    pub ours: &'a Party,
    pub peer: &'a Trusted,
    pub schemas: &'a Schemas,
    /// The TLS version of the connection between the two.
    pub transport: Transport,
}

impl Negotiation<'_> {
    /// The initiator, then the responder.
    pub fn parties(&self) -> (&Party, &Party) {
        match self.role {
            Role::Initiator => (self.ours, &self.peer.party),
            Role::Responder => (&self.peer.party, self.ours),
        }
    }

    /// What both manifests and both chains allow.
    pub fn shared(&self, id: &str) -> Result<Capability, Dropped> {
        let (initiator, responder) = self.parties();
        let mut capability =
            algebra::intersect_one(id, &initiator.manifest, &responder.manifest, self.schemas)?;
        for (side, party) in [("initiator", initiator), ("responder", responder)] {
            let Some(chain) = &party.chain else { continue };
            capability = (chain.narrow(capability))
                .map_err(|why| Dropped::new(id, format!("the {side}'s {why}")))?;
        }
        Ok(capability)
    }

    /// [`Self::shared`], if we can enforce it and its preconditions hold.
    pub fn usable(&self, id: &str) -> Result<Capability, Dropped> {
        let capability = self.shared(id)?;
        self.check_enforceable(&capability)?;
        Ok(capability)
    }

    pub fn check_enforceable(&self, capability: &Capability) -> Result<(), Dropped> {
        let dropped = |reason: String| Err(Dropped::new(&capability.id, reason));
        if !self.schemas.contains_key(&capability.schema.digest) {
            let url = &capability.schema.url;
            return dropped(format!("no schema with the stated digest could be had from {url:?}"));
        }
        let demands = capability.preconditions.other.iter();
        let mut unknown = (capability.conditions.other.keys())
            .chain(capability.resource_bounds.other.keys())
            .chain(demands.filter(|(_, need)| *need != "optional").map(|(name, _)| name));
        if let Some(name) = unknown.next() {
            return dropped(format!("this gate cannot enforce {name:?}"));
        }
        if let Some(needed) = (capability.preconditions.transport).filter(|t| *t > self.transport) {
            return dropped(format!("it needs {needed}, but {} is in use", self.transport));
        }

        // These two are for the side whose manifest asks. `counterparty_provenance` needs no
        // check of its own, since no party is trusted without a verified attestation.
        let declared = self.ours.manifest.capability(&capability.id);
        let asked = declared.map(|capability| capability.preconditions.known).unwrap_or_default();
        if asked.counterparty_delegation == Some(Need::Required) && !self.peer.rooted {
            return dropped("counterparty_delegation needs a chain from a trusted root".into());
        }
        if asked.counterparty_provenance == Some(Need::Required)
            && self.peer.party.digest(Kind::Provenance).is_none()
        {
            return dropped("counterparty_provenance needs an attestation".into());
        }
        Ok(())
    }

    /// The longest session that the capabilities and both sides' artifacts allow.
    pub fn longest_session(&self, capabilities: &[Capability], now: Time) -> Duration {
        let valid_until = self.ours.valid_until.min(self.peer.party.valid_until);
        let limits = capabilities.iter().filter_map(Capability::max_seconds);
        let longest = valid_until.since(now).min(LONGEST_SESSION);
        Duration::from_secs(limits.fold(longest.as_secs(), u64::min))
    }
}

impl Request {
    /// Applies the request's own `resource_bounds` to a capability.
    pub fn narrow(&self, mut capability: Capability) -> Result<Capability, Dropped> {
        if let Some(bounds) = &self.resource_bounds {
            if let Some(name) = bounds.other.keys().next() {
                let reason = format!("this gate cannot enforce the requested {name:?}");
                return Err(Dropped::new(&capability.id, reason));
            }
            let narrowed = algebra::meet_bounds(&capability.resource_bounds, bounds);
            capability.resource_bounds.known = narrowed;
        }
        Ok(capability)
    }
}

/// The fault for a request of which every capability was dropped.
pub fn nothing_left(dropped: &[Dropped]) -> Fault {
    let code = dropped.iter().map(|dropped| dropped.code).max();
    let reasons: Vec<_> = dropped.iter().map(Dropped::to_string).collect();
    code.unwrap_or(RejectCode::ScopeUnsatisfiable)
        .because(format!("no capability is left ({})", reasons.join("; ")))
}
