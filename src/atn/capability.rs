//! The capability object (ATN §5.1).

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;

use http::Method;
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;

use super::money::number;
use super::url::Destination;
use super::{Rate, Usd, Window};
use crate::jose::{Digest, json};

// Each mode is listed tightest first, so that the meet of two is their minimum (ATN §9.2).

vocabulary! {
    Effect {
        None = "none",
        ReadOnly = "read_only",
        Idempotent = "idempotent",
        Mutating = "mutating",
    }
}

vocabulary! {
    ExternalCalls {
        Forbidden = "forbidden",
        ListedOnly = "listed_only",
        Free = "free",
    }
}

vocabulary! {
    SubInvocations {
        Forbidden = "forbidden",
        FreshHandshakeRequired = "fresh_handshake_required",
        SameScope = "same_scope",
    }
}

vocabulary! {
    Persistence {
        None = "none",
        SessionOnly = "session_only",
        Durable = "durable",
    }
}

vocabulary! {
    /// Weakest first.
    Transport {
        Tls12 = "tls1.2",
        Tls13 = "tls1.3",
    }
}

vocabulary! {
    /// Weakest first.
    Need {
        Optional = "optional",
        Required = "required",
    }
}

impl Effect {
    pub fn of(method: &Method) -> Self {
        match *method {
            Method::GET | Method::HEAD | Method::OPTIONS => Self::ReadOnly,
            Method::PUT | Method::DELETE => Self::Idempotent,
            _ => Self::Mutating,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capability {
    pub id: String,
    pub schema: SchemaRef,
    pub actions: Vec<String>,
    pub resources: Vec<Resource>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub conditions: Open<Conditions>,
    pub effects: Effect,
    pub external_calls: ExternalCalls,
    pub sub_invocations: SubInvocations,
    pub persistence: Persistence,
    #[serde(default)]
    pub resource_bounds: Open<Bounds>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub preconditions: Open<Preconditions>,
}

impl Capability {
    /// The most entries in any list of one capability. The algebra is quadratic in it.
    pub const MAX_LIST: usize = 1000;

    /// The longest text in one, and the most that all of it may weigh.
    pub const MAX_TEXT: usize = 1024;
    const MAX_SIZE: usize = 64 << 10;

    /// Reads a capability from an artifact or a message.
    pub fn read(value: &Value) -> Result<Self, String> {
        if has_long_part(value) || value.to_string().len() > Self::MAX_SIZE {
            let (list, text, size) = (Self::MAX_LIST, Self::MAX_TEXT, Self::MAX_SIZE);
            return Err(format!(
                "it may have {list} entries in a list, {text} bytes in a text and {size} in all"
            ));
        }
        let capability: Self = json::read(value).map_err(|error| error.to_string())?;
        if !is_capability_id(&capability.id) {
            return Err("an id is at most 128 letters, digits, dots, dashes or underscores".into());
        }
        Ok(capability)
    }

    /// The longest session that this capability allows, in seconds.
    pub fn max_seconds(&self) -> Option<u64> {
        let minutes = self.conditions.max_session_minutes;
        let seconds = self.resource_bounds.max_duration_seconds;
        let limits = [minutes.map(|minutes| minutes.0 * 60), seconds.map(|s| s.0)];
        limits.into_iter().flatten().min()
    }
}

fn has_long_part(value: &Value) -> bool {
    match value {
        Value::String(text) => text.len() > Capability::MAX_TEXT,
        Value::Array(items) => {
            items.len() > Capability::MAX_LIST || items.iter().any(has_long_part)
        }
        Value::Object(members) => members.values().any(has_long_part),
        _ => false,
    }
}

/// Ids travel in the `ATN-Capability` header, and before the colon of a delegation scope.
fn is_capability_id(id: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    (1..=128).contains(&id.len()) && id.bytes().all(allowed)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SchemaRef {
    pub url: String,
    pub digest: Digest,
}

/// The members that we know, and beside them any others that a peer stated.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Open<T> {
    #[serde(flatten)]
    pub known: T,
    #[serde(flatten)]
    pub other: BTreeMap<String, Value>,
}

impl<T> From<T> for Open<T> {
    fn from(known: T) -> Self {
        let other = BTreeMap::new();
        Self { known, other }
    }
}

impl<T> Deref for Open<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.known
    }
}

/// A struct of optional limits, where an absent one is left out and `null` is an error.
macro_rules! limits {
    ($name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $(
                #[serde(deserialize_with = "stated", skip_serializing_if = "Option::is_none")]
                pub $field: Option<$type>,
            )+
        }
    };
}

limits!(Conditions {
    rate_limit: Rate,
    time_window: Window,
    data_residency: Vec<Region>,
    tasks: Vec<String>,
    destinations: Vec<Destination>,
    max_response_size_bytes: Count,
    max_session_minutes: Count,
});

limits!(Bounds { max_tokens: Count, max_duration_seconds: Count, max_cost_usd: Usd });

limits!(Preconditions {
    counterparty_provenance: Need,
    counterparty_delegation: Need,
    transport: Transport,
    human_approval: Need,
    approval_token_issuer: String,
});

/// Deserialises an optional limit so that a blank value is an error and never "no limit".
pub fn stated<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    T::deserialize(deserializer).map(Some)
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A whole number that canonical JSON carries exactly. `1800.0` is one too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Count(pub u64);

json_schema!(Count, {"type": "integer", "minimum": 0});
json_schema!(Region, {"type": "string"});
json_schema!(Resource, {"type": "string"});

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = number(deserializer, "a plain number such as 50000")?;
        if number < 0.0 || number.fract() != 0.0 {
            let problem = format!("{number} is not a whole number of zero or more");
            return Err(de::Error::custom(problem));
        }
        Ok(Self((number as u64).min((1 << 53) - 1)))
    }
}

/// A place for `data_residency`, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String")]
pub struct Region(String);

impl From<String> for Region {
    fn from(name: String) -> Self {
        Self(name.to_lowercase())
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A resource pattern: a literal, or a prefix ending in `*`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resource(pub String);

impl Resource {
    pub fn prefix(&self) -> Option<&str> {
        self.0.strip_suffix('*')
    }

    pub fn matches(&self, resource: &str) -> bool {
        self.prefix().map_or(self.0 == resource, |prefix| resource.starts_with(prefix))
    }

    pub fn covers(&self, other: &Self) -> bool {
        match other.prefix() {
            Some(stem) => self.prefix().is_some() && self.matches(stem),
            None => self.matches(&other.0),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
