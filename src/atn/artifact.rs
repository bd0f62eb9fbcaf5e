//! What the three published artifacts have in common, and the manifest (ATN §5, §7, §14.2).

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::RejectCode::ArtifactInvalid;
use super::url::AgentId;
use super::{Capability, Fault, SKEW, Time};
use crate::jose::{Jws, PublicKey, json};

vocabulary! {
    Kind {
        Manifest = "manifest",
        Delegation = "delegation",
        Provenance = "provenance",
    }
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Manifest, Self::Delegation, Self::Provenance];

    pub fn version(self) -> &'static str {
        match self {
            Self::Manifest => "atn-capability-1",
            Self::Delegation => "atn-delegation-1",
            Self::Provenance => "atn-provenance-1",
        }
    }

    /// Its name in handshake messages.
    pub fn role(self) -> &'static str {
        match self {
            Self::Manifest => "capability",
            other => other.as_str(),
        }
    }

    /// Verifies an artifact of this kind, and returns its claims.
    pub fn open<T: DeserializeOwned>(
        self,
        jws: &Jws,
        agent: &AgentId,
        key: &PublicKey,
    ) -> Result<T, Fault> {
        let open = || {
            jws.verify(key)?;
            jws.claims()
        };
        let claims = open().map_err(self.invalid())?;
        if claims["v"] != self.version() {
            let (found, expected) = (&claims["v"], self.version());
            return Err(self.invalid()(format!("v is {found}, not {expected}")));
        }
        if claims["agent_id"] != agent.as_str() {
            let found = &claims["agent_id"];
            return Err(self.invalid()(format!("agent_id is {found}, not {agent}")));
        }
        json::read(&claims).map_err(self.invalid())
    }

    pub fn invalid<E: std::fmt::Display>(self) -> impl FnOnce(E) -> Fault {
        ArtifactInvalid.in_(self.as_str())
    }
}

/// One value for each kind of artifact.
#[derive(Clone, Debug, PartialEq)]
pub struct PerKind<T>(pub [T; 3]);

impl<T> PerKind<T> {
    pub fn from_fn(value: impl FnMut(Kind) -> T) -> Self {
        Self(Kind::ALL.map(value))
    }

    pub fn try_from_fn<E>(value: impl FnMut(Kind) -> Result<T, E>) -> Result<Self, E> {
        let [manifest, delegation, provenance] = Kind::ALL.map(value);
        Ok(Self([manifest?, delegation?, provenance?]))
    }
}

impl<T> std::ops::Index<Kind> for PerKind<T> {
    type Output = T;

    fn index(&self, kind: Kind) -> &T {
        &self.0[kind as usize]
    }
}

/// The time for which a signed statement holds. One without an end is refused (ATN §5.5).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Validity {
    pub issued_at: Time,
    pub valid_until: Time,
}

impl Validity {
    pub fn check(self, now: Time) -> Result<(), String> {
        if self.issued_at > now + SKEW {
            return Err(format!("it is not valid before {}", self.issued_at));
        }
        if self.valid_until <= now {
            return Err(format!("it expired at {}", self.valid_until));
        }
        Ok(())
    }
}

/// The substance of a Capability Manifest. Capabilities stay raw until they are asked for, so
/// that one which cannot be read is dropped alone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub capabilities: Vec<Value>,
    #[serde(default)]
    pub refusals: Vec<DeclaredRefusal>,
}

impl Manifest {
    pub fn ids(&self) -> Vec<&str> {
        let ids = self.capabilities.iter().map(|raw| raw["id"].as_str());
        ids.map(Option::unwrap_or_default).collect()
    }

    pub fn capability(&self, id: &str) -> Result<Capability, String> {
        let mut stated = self.capabilities.iter().filter(|raw| raw["id"] == id);
        let first = stated.next().ok_or("manifest does not have it")?;
        if stated.any(|other| other != first) {
            return Err("manifest states it twice, differently".into());
        }
        Capability::read(first).map_err(|why| format!("capability cannot be read: {why}"))
    }

    /// The refusal categories that the manifest itself gives a capability.
    pub fn categories(&self, id: &str) -> Vec<&str> {
        let stated = self.capabilities.iter().filter(|raw| raw["id"] == id);
        let lists = stated.filter_map(|raw| raw["categories"].as_array());
        lists.flatten().filter_map(Value::as_str).collect()
    }

    pub fn refuses(&self, name: &str) -> bool {
        let mut names = self.refusals.iter().flat_map(|r| [&r.id, &r.category]);
        names.any(|refused| refused.as_deref() == Some(name))
    }
}

/// An entry of a manifest's `refusals` (ATN §5.6).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeclaredRefusal {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub category: Option<String>,
    /// Recorded, but it does not soften the refusal (ATN §9.3).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<Value>,
}
