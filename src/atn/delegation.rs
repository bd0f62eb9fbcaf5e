//! Delegation chains (ATN §6).

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::algebra::narrowest;
use super::url::{AgentId, Destination, Scheme, Url};
use super::{Builtin, Capability, Resource, Time, Validity};
use crate::jose::{Jws, PrivateKey, PublicKey, did, json};

const MAX_LINKS: usize = 16;
const MAX_SCOPE: usize = 256;

/// What one link says, apart from its signature.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    pub issuer: String,
    pub subject: String,
    pub scope: Vec<String>,
    #[serde(flatten)]
    pub validity: Validity,
    /// Origins that every agent below this link must lie under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origins: Option<Vec<Destination>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cnf: Option<Confirmation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revocation: Option<String>,
}

/// Binds a leaf link to the agent's key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Confirmation {
    pub jkt: String,
}

/// The keys of `did:web` issuers.
pub enum Issuers {
    Resolved(HashMap<String, Vec<PublicKey>>),
    /// For our own chain, whose `did:web` signatures are for peers to check.
    Own,
}

impl Issuers {
    fn check(&self, issuer: &str, signature: &Jws) -> Result<(), String> {
        match (did::web_url(issuer), self) {
            (None, _) => Ok(signature.verify(&did::resolve(issuer)?)?),
            (Some(_), Self::Own) => Ok(()),
            (Some(_), Self::Resolved(known)) => (known.get(issuer).into_iter().flatten())
                .find_map(|key| signature.verify(key).ok())
                .ok_or_else(|| format!("no key of {issuer} verifies its signature")),
        }
    }
}

impl Link {
    /// A link from the holder of `issuer` to a DID or an agent.
    pub fn new(
        issuer: &PublicKey,
        subject: String,
        scope: Vec<String>,
        validity: Validity,
    ) -> Self {
        Self {
            issuer: did::of(issuer),
            subject,
            scope,
            validity,
            origins: None,
            cnf: None,
            revocation: None,
        }
    }

    pub fn sign(&self, key: &PrivateKey) -> Value {
        let mut link = json!(self);
        link["signature"] = Jws::sign(key, self).to_string().into();
        link
    }

    fn verify(
        raw: &Value,
        parent: Option<&Self>,
        issuers: &Issuers,
        now: Time,
    ) -> Result<Self, String> {
        let link: Self = json::read(raw).map_err(|error| error.to_string())?;
        if parent.is_some_and(|parent| parent.subject != link.issuer) {
            return Err("its issuer is not the previous link's subject".into());
        }
        // A countersignature covers bytes that the other side wrote.
        if raw["type"] == "receipt" {
            return Err("it is a receipt".into());
        }
        let mut content = raw.clone();
        let signature = content.as_object_mut().and_then(|m| m.remove("signature"));
        let signed = || {
            let jws = Jws::from_json(&signature.unwrap_or_default())?;
            issuers.check(&link.issuer, &jws)?;
            Ok::<_, String>(jws.claims()?)
        };
        if !json::same(&signed()?, &content) {
            return Err("its signature covers other content".into());
        }
        link.validity.check(now)?;
        if link.scope.len() > MAX_SCOPE
            || link.scope.iter().any(|item| item.len() > Capability::MAX_TEXT)
        {
            return Err(format!("its scope has over {MAX_SCOPE} items, or one that is too long"));
        }
        if let Some(url) = &link.revocation {
            url.parse::<Url>()
                .ok()
                .filter(|url| url.origin.scheme == Scheme::Https)
                .ok_or("its revocation is not an https:// URL")?;
        }
        Ok(link)
    }

    /// The resources of `capability` that this link's scope covers.
    fn narrow(&self, capability: &Capability) -> Vec<Resource> {
        let mut names = Vec::new();
        for item in &self.scope {
            match item.split_once(':') {
                None if item == "*" || *item == capability.id => {
                    return capability.resources.clone();
                }
                Some((id, name)) if id == capability.id => names.push(name),
                _ => {}
            }
        }
        let builtin_kinds = Builtin::named(&capability.id).map_or(&[][..], |b| b.resource_kinds);
        let mut kept = Vec::new();
        for resource in &capability.resources {
            let own_kind = resource.0.split_once(':').map(|(kind, _)| [kind]);
            for kind in own_kind.as_ref().map_or(builtin_kinds, |kind| kind) {
                let named = names.iter().map(|name| Resource(format!("{kind}:{name}")));
                kept.extend(named.filter_map(|named| match named.covers(resource) {
                    true => Some(resource.clone()),
                    false => resource.covers(&named).then_some(named),
                }));
            }
            if kept.len() >= Capability::MAX_LIST {
                kept.truncate(Capability::MAX_LIST);
                break;
            }
        }
        narrowest(&kept, &kept, Resource::covers)
    }
}

/// A chain whose links verify, join up and are in date. It is never empty.
#[derive(Clone, Debug)]
pub struct Chain(Vec<Link>);

impl Chain {
    /// Verifies the links from the root down.
    pub fn verify(raw: &[Value], issuers: &Issuers, now: Time) -> Result<Self, String> {
        if !(1..=MAX_LINKS).contains(&raw.len()) {
            return Err(format!("a chain has from 1 to {MAX_LINKS} links"));
        }
        let mut links: Vec<Link> = Vec::new();
        for (number, raw) in (1..).zip(raw) {
            let link = Link::verify(raw, links.last(), issuers, now);
            links.push(link.map_err(|why| format!("link {number}: {why}"))?);
        }
        Ok(Self(links))
    }

    /// Checks that the chain ends at this agent and, if it names one, at this key.
    pub fn check_leaf(&self, agent: &AgentId, key: &PublicKey) -> Result<(), String> {
        let Link { subject, cnf, .. } = self.leaf();
        if subject.strip_prefix("agent:").unwrap_or(subject) != agent.as_str() {
            return Err(format!("the chain ends at {subject:?}, not at {agent}"));
        }
        if cnf.as_ref().is_some_and(|cnf| cnf.jkt != key.thumbprint()) {
            return Err("the leaf's cnf.jkt names another key than the agent's".into());
        }
        let mut limits = self.0.iter().filter_map(|link| link.origins.as_ref());
        if limits.any(|origins| !origins.iter().any(|pattern| pattern.spans(agent.origin()))) {
            return Err(format!("{agent} lies outside the origins that a link allows"));
        }
        Ok(())
    }

    /// Whether the chain starts at `root` and ends bound to a key.
    pub fn is_rooted_at(&self, root: &str) -> bool {
        self.leaf().cnf.is_some() && did::same(&self.0[0].issuer, root)
    }

    /// The first `did:web` issuer that is still unknown, provided that the links above it verify.
    pub fn next_to_resolve<'a>(raw: &'a [Value], issuers: &Issuers, now: Time) -> Option<&'a str> {
        let Issuers::Resolved(known) = issuers else { return None };
        let is_unknown =
            |issuer: &&str| did::web_url(issuer).is_some() && !known.contains_key(*issuer);
        let (at, issuer) = (0..MAX_LINKS)
            .zip(raw)
            .find_map(|(at, link)| Some((at, link["issuer"].as_str().filter(is_unknown)?)))?;
        (at == 0
            || Self::verify(&raw[..at], issuers, now)
                .is_ok_and(|above| above.leaf().subject == issuer))
        .then_some(issuer)
    }

    pub fn revocations(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter_map(|link| link.revocation.as_ref())
    }

    pub fn leaf(&self) -> &Link {
        self.0.last().expect("a chain is never empty")
    }

    pub fn valid_until(&self) -> Time {
        let ends = self.0.iter().map(|link| link.validity.valid_until);
        ends.min().expect("a chain is never empty")
    }

    /// Cuts a capability down to the verifiable subset: what every link covers (ATN §6.2).
    pub fn narrow(&self, mut capability: Capability) -> Result<Capability, String> {
        for (number, link) in (1..).zip(&self.0) {
            capability.resources = link.narrow(&capability);
            if capability.resources.is_empty() {
                return Err(format!("delegation link {number} does not cover it"));
            }
        }
        Ok(capability)
    }
}
