//! The Index Document (ATN §4.2.5) and the trust that it earns.

use serde::Deserialize;
use serde_json::Value;

use super::RejectCode::{ArtifactInvalid, Untrusted};
use super::url::{AgentId, Destination, Origin, Url};
use super::{DeclaredRefusal, Fault, Kind, Manifest, PerKind, Time, Validity};
use crate::jose::{Digest, Jws, PublicKey, did, json};

pub const INDEX_PATH: &str = "/.well-known/atn";
pub(super) const INDEX_VERSION: &str = "atn1";

/// Whom to believe about some origins: a pinned key, a root, or either of the two.
#[derive(Clone, Debug)]
pub struct Anchor {
    pub origin: Destination,
    pub thumbprint: Option<String>,
    pub root: Option<String>,
    /// ATN §10: the artifacts that its agents need not show.
    pub may_omit: Vec<Kind>,
}

/// Where an artifact can be had, as an Index entry or a handshake message states it.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub url: Option<String>,
    pub digest: Option<Digest>,
    pub inline: Option<Jws>,
}

impl Source {
    pub(super) fn read(url: &Value, digest: &Value, inline: &Value) -> Result<Self, String> {
        let inline = (!inline.is_null()).then(|| Jws::from_json(inline));
        Ok(Self {
            url: url.as_str().map(str::to_owned),
            digest: Option::deserialize(digest).map_err(|error| error.to_string())?,
            inline: inline.transpose().map_err(|error| error.to_string())?,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.url.is_none() && self.inline.is_none()
    }

    /// The digest that the artifact must have.
    pub fn expects(&self) -> Option<Digest> {
        self.digest.or(self.inline.as_ref().map(Jws::digest))
    }
}

/// An Index whose signature verifies under a key that it carries itself. That proves nothing
/// yet: see [`Index::listing`].
pub struct Index {
    pub origin: Origin,
    pub signer: PublicKey,
    pub tls_certificate: Option<Digest>,
    validity: Validity,
    agents: Vec<Value>,
    origin_capabilities: Option<Manifest>,
}

/// A manifest's two lists, of which an origin may state either.
#[derive(Default, Deserialize)]
#[serde(default)]
struct OriginCapabilities {
    capabilities: Vec<Value>,
    refusals: Vec<DeclaredRefusal>,
}

#[derive(Deserialize)]
struct Document {
    v: String,
    origin: Origin,
    issued_at: Time,
    not_after: Time,
    tls_certificate: Option<Digest>,
    origin_capabilities: Option<OriginCapabilities>,
    agents: Vec<Value>,
}

impl Index {
    /// How many of the listed agents' keys are tried when the header has no usable hint.
    const MAX_SIGNERS: usize = 16;

    pub fn open(jws: &Jws, now: Time) -> Result<Self, Fault> {
        Self::open_with(jws, &[], now)
    }

    /// Tries `keys` as well as those in the Index.
    pub fn open_with(jws: &Jws, keys: &[PublicKey], now: Time) -> Result<Self, Fault> {
        let document: Document = (jws.claims().and_then(|claims| json::read(&claims)))
            .map_err(ArtifactInvalid.in_("Index"))?;
        if document.v != INDEX_VERSION {
            return Err(ArtifactInvalid.because(format!("Index: v is not {INDEX_VERSION}")));
        }
        let listed = document.agents.iter().take(Self::MAX_SIGNERS);
        let listed = listed.filter_map(|entry| PublicKey::from_jwk(&entry["key"]).ok());
        let signer = (jws.key_hint().into_iter().chain(listed).chain(keys.iter().cloned()))
            .find(|key| jws.verify(key).is_ok())
            .ok_or_else(|| {
                ArtifactInvalid.because("Index: the signature verifies under no key in it")
            })?;
        let validity = Validity { issued_at: document.issued_at, valid_until: document.not_after };
        validity.check(now).map_err(ArtifactInvalid.in_("Index"))?;
        Ok(Self {
            origin: document.origin,
            signer,
            tls_certificate: document.tls_certificate,
            validity,
            agents: document.agents,
            origin_capabilities: (document.origin_capabilities).map(
                |OriginCapabilities { capabilities, refusals }| Manifest { capabilities, refusals },
            ),
        })
    }

    pub fn agent_ids(&self) -> impl Iterator<Item = &str> {
        self.agents.iter().filter_map(|entry| entry["id"].as_str())
    }

    /// The entry for one agent, if an anchor pins this Index's key or a root may yet vouch for it.
    pub fn listing(&self, agent: &AgentId, anchors: &[Anchor]) -> Result<Listing, Fault> {
        let origin = &self.origin;
        let agent = &agent.at(origin).ok_or_else(|| {
            Untrusted.because(format!("{agent} does not lie under its Index's origin, {origin}"))
        })?;
        self.entry(agent, anchors)
    }

    /// Like [`Self::listing`], for an Index that another binding leads to.
    pub fn entry(&self, agent: &AgentId, anchors: &[Anchor]) -> Result<Listing, Fault> {
        let origin = &self.origin;
        let mut entries = self.agents.iter().filter(|e| e["id"] == agent.as_str());
        let (Some(entry), None) = (entries.next(), entries.next()) else {
            let detail = format!("the Index of {origin} does not list {agent} exactly once");
            return Err(Untrusted.because(detail));
        };
        let key = PublicKey::from_jwk(&entry["key"]).map_err(ArtifactInvalid.in_("Index"))?;

        let thumbprint = self.signer.thumbprint();
        let mut listing = Listing {
            agent: agent.clone(),
            sources: PerKind::try_from_fn(|kind| read_source(entry, kind))?,
            handshake_endpoint: entry["handshake_endpoint"].as_str().map(str::to_owned),
            routes: entry["routes"].as_array().cloned(),
            valid_until: self.validity.valid_until,
            origin_capabilities: self.origin_capabilities.clone(),
            pinned_by: None,
            roots: Vec::new(),
            may_omit: Vec::new(),
            key,
        };
        for (position, anchor) in covering(anchors, origin)? {
            if anchor.thumbprint.as_ref() == Some(&thumbprint) {
                listing.pinned_by.get_or_insert(position);
            }
            listing.roots.extend(anchor.root.clone().map(|root| (position, root)));
        }
        // Under a root, the Index vouches only for the agent whose own key signed it.
        if listing.pinned_by.is_none() && (listing.roots.is_empty() || listing.key != self.signer) {
            let detail = format!("no trust entry for {origin} accepts the key {thumbprint}");
            return Err(Untrusted.because(detail));
        }
        listing.may_omit = match listing.pinned_by {
            Some(position) => anchors[position].may_omit.clone(),
            // Without its chain, nothing would lead to a root.
            None => [Kind::Provenance]
                .into_iter()
                .filter(|kind| {
                    listing.roots.iter().all(|(at, _)| anchors[*at].may_omit.contains(kind))
                })
                .collect(),
        };
        // An agent cannot shed a chain that someone else's Index gives it.
        if listing.key != self.signer && !listing.sources[Kind::Delegation].is_empty() {
            listing.may_omit.retain(|kind| *kind != Kind::Delegation);
        }
        Ok(listing)
    }
}

/// The anchors for an origin with their positions; an error if there are none.
pub fn covering<'a>(
    anchors: &'a [Anchor],
    origin: &Origin,
) -> Result<Vec<(usize, &'a Anchor)>, Fault> {
    let all = anchors.iter().enumerate();
    let found: Vec<_> = all.filter(|(_, a)| a.origin.spans(origin)).collect();
    if found.is_empty() {
        return Err(Untrusted.because(format!(
            "no trust entry covers {origin}; `atn-gate trust add {origin}` makes one"
        )));
    }
    Ok(found)
}

fn read_source(entry: &Value, kind: Kind) -> Result<Source, Fault> {
    let member = |suffix: &str| &entry[format!("{kind}{suffix}")];
    Source::read(member("_url"), member("_digest"), member("")).map_err(kind.invalid())
}

/// One agent's entry in an Index that is pinned, or that waits for a chain to a root.
#[derive(Clone, Debug)]
pub struct Listing {
    pub agent: AgentId,
    pub key: PublicKey,
    pub sources: PerKind<Source>,
    pub routes: Option<Vec<Value>>,
    handshake_endpoint: Option<String>,
    pub valid_until: Time,
    /// What binds every agent at the origin.
    pub(super) origin_capabilities: Option<Manifest>,
    pub(super) pinned_by: Option<usize>,
    pub(super) roots: Vec<(usize, String)>,
    pub may_omit: Vec<Kind>,
}

impl Listing {
    pub fn is_pinned(&self) -> bool {
        self.pinned_by.is_some()
    }

    /// The links of a delegation artifact, if a pin or a root vouches for its first issuer.
    pub fn links(&self, delegation: &Jws) -> Result<Vec<Value>, Fault> {
        let claims: Value = Kind::Delegation.open(delegation, &self.agent, &self.key)?;
        let links = claims["chain"].as_array().cloned().unwrap_or_default();
        let first = claims["chain"][0]["issuer"].as_str().unwrap_or_default();
        if !self.is_pinned() && !self.roots.iter().any(|(_, root)| did::same(root, first)) {
            return Err(Untrusted
                .because(format!("the chain of {} does not start at a trusted root", self.agent)));
        }
        Ok(links)
    }

    pub fn handshake_endpoint(&self) -> Result<Url, Fault> {
        let endpoint = self.handshake_endpoint.as_deref().unwrap_or_default();
        (endpoint.parse()).map_err(ArtifactInvalid.in_("the Index's handshake_endpoint"))
    }
}
