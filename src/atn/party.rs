//! A party to a handshake, with all of its artifacts verified.

use serde::Deserialize;
use serde_json::Value;

use super::RejectCode::Untrusted;
use super::url::AgentId;
use super::{Chain, Fault, Issuers, Kind, Listing, Manifest, PerKind, Source, Time, Validity};
use crate::jose::{Digest, Jws, PublicKey};

/// The verified content of the artifacts that one agent shows.
#[derive(Clone, Debug)]
pub struct Party {
    pub id: AgentId,
    pub key: PublicKey,
    pub manifest: Manifest,
    pub chain: Option<Chain>,
    pub artifacts: PerKind<Option<Jws>>,
    /// When the first of its artifacts and links expires.
    pub valid_until: Time,
}

#[derive(Deserialize)]
struct SignedManifest {
    #[serde(flatten)]
    validity: Validity,
    #[serde(flatten)]
    manifest: Manifest,
}

#[derive(Deserialize)]
struct SignedChain {
    chain: Vec<Value>,
}

impl Party {
    pub(super) fn verify(
        id: &AgentId,
        key: &PublicKey,
        artifacts: &PerKind<Option<Jws>>,
        issuers: &Issuers,
        now: Time,
    ) -> Result<Self, Fault> {
        use Kind::{Delegation, Manifest, Provenance};

        let manifest =
            artifacts[Manifest].as_ref().ok_or_else(|| Fault::requiring(vec![Manifest]))?;
        let SignedManifest { validity, manifest } = Manifest.open(manifest, id, key)?;
        validity.check(now).map_err(Manifest.invalid())?;
        let mut party = Self {
            id: id.clone(),
            key: key.clone(),
            manifest,
            chain: None,
            artifacts: artifacts.clone(),
            valid_until: validity.valid_until,
        };

        if let Some(delegation) = &artifacts[Delegation] {
            let links: SignedChain = Delegation.open(delegation, id, key)?;
            let chain = Chain::verify(&links.chain, issuers, now).map_err(Delegation.invalid())?;
            chain.check_leaf(id, key).map_err(Delegation.invalid())?;
            party.valid_until = party.valid_until.min(chain.valid_until());
            party.chain = Some(chain);
        }
        if let Some(provenance) = &artifacts[Provenance] {
            let validity: Validity = Provenance.open(provenance, id, key)?;
            validity.check(now).map_err(Provenance.invalid())?;
            party.valid_until = party.valid_until.min(validity.valid_until);
        }
        Ok(party)
    }

    pub fn digest(&self, kind: Kind) -> Option<Digest> {
        self.artifacts[kind].as_ref().map(Jws::digest)
    }

    pub fn revocations(&self) -> Vec<String> {
        self.chain.iter().flat_map(Chain::revocations).cloned().collect()
    }

    /// This party as a peer sees it that is shown only `kinds`. Its chain binds it all the same.
    pub fn showing(&self, kinds: &[Kind]) -> Self {
        let artifacts =
            PerKind::from_fn(|kind| self.artifacts[kind].clone().filter(|_| kinds.contains(&kind)));
        Self { artifacts, ..self.clone() }
    }
}

/// A counterparty that one of our trust entries accepts.
#[derive(Clone, Debug)]
pub struct Trusted {
    pub party: Party,
    /// The position of that trust entry.
    pub anchor: usize,
    /// Whether its chain starts at a root that we trust for its origin.
    pub rooted: bool,
}

impl Trusted {
    /// Verifies artifacts against the Index entry and against what a message `named`.
    pub fn verify(
        listing: &Listing,
        named: &PerKind<Source>,
        artifacts: &PerKind<Option<Jws>>,
        issuers: &Issuers,
        now: Time,
    ) -> Result<Self, Fault> {
        for kind in Kind::ALL {
            let Some(found) = artifacts[kind].as_ref().map(Jws::digest) else { continue };
            for (by, source) in [("message", named), ("Index", &listing.sources)] {
                if let Some(expected) = source[kind].expects().filter(|&digest| digest != found) {
                    let problem = format!("its digest is {found}, but the {by} says {expected}");
                    return Err(kind.invalid()(problem));
                }
            }
        }
        let mut party = Party::verify(&listing.agent, &listing.key, artifacts, issuers, now)?;
        if let Some(origin) = &listing.origin_capabilities {
            party.manifest = super::algebra::under_origin(&party.manifest, origin);
        }

        let mut roots = listing.roots.iter();
        let rooted_by = roots
            .find(|(_, root)| party.chain.as_ref().is_some_and(|chain| chain.is_rooted_at(root)));
        let anchor =
            (listing.pinned_by.or(rooted_by.map(|(anchor, _)| *anchor))).ok_or_else(|| {
                Untrusted.because(format!(
                    "the chain of {} does not lead from a trusted root to its key (cnf.jkt)",
                    party.id
                ))
            })?;
        Ok(Self { party, anchor, rooted: rooted_by.is_some() })
    }
}
