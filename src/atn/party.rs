//! A party to a handshake, with all of its artifacts verified.

use serde::Deserialize;
use serde_json::Value;

use super::RejectCode::Untrusted;
use super::url::AgentId;
use super::{Chain, Fault, Kind, Listing, Manifest, PerKind, Source, Time, Validity};
use crate::jose::{Digest, Jws, PublicKey};

/// The verified content of one agent's three artifacts.
#[derive(Clone, Debug)]
pub struct Party {
    pub id: AgentId,
    pub key: PublicKey,
    pub manifest: Manifest,
    pub chain: Chain,
    pub artifacts: PerKind<Jws>,
    pub digests: PerKind<Digest>,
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
        artifacts: &PerKind<Jws>,
        now: Time,
    ) -> Result<Self, Fault> {
        use Kind::{Delegation, Manifest, Provenance};

        let signed: SignedManifest = Manifest.open(&artifacts[Manifest], id, key)?;
        signed.validity.check(now).map_err(Manifest.invalid())?;

        let links: SignedChain = Delegation.open(&artifacts[Delegation], id, key)?;
        let chain = Chain::verify(&links.chain, now).map_err(Delegation.invalid())?;
        chain.check_leaf(id, key).map_err(Delegation.invalid())?;

        let provenance: Validity = Provenance.open(&artifacts[Provenance], id, key)?;
        provenance.check(now).map_err(Provenance.invalid())?;

        let valid_until = signed.validity.valid_until.min(provenance.valid_until);
        Ok(Self {
            id: id.clone(),
            key: key.clone(),
            manifest: signed.manifest,
            valid_until: valid_until.min(chain.valid_until()),
            chain,
            artifacts: artifacts.clone(),
            digests: PerKind::from_fn(|kind| artifacts[kind].digest()),
        })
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
        artifacts: &PerKind<Jws>,
        now: Time,
    ) -> Result<Self, Fault> {
        for kind in Kind::ALL {
            let found = artifacts[kind].digest();
            for (by, source) in [("message", named), ("Index", &listing.sources)] {
                if let Some(expected) = source[kind].expects().filter(|&digest| digest != found) {
                    let problem = format!("its digest is {found}, but the {by} says {expected}");
                    return Err(kind.invalid()(problem));
                }
            }
        }
        let party = Party::verify(&listing.agent, &listing.key, artifacts, now)?;

        let mut roots = listing.roots.iter();
        let rooted_by = roots.find(|(_, root)| party.chain.is_rooted_at(root));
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
