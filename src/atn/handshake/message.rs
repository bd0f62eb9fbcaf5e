//! The parts that handshake messages share.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::atn::RejectCode::{
    ArtifactsRequired, Malformed, TimestampSkew, Untrusted, VersionMismatch,
};
use crate::atn::url::AgentId;
use crate::atn::{Bounds, Count, Fault, Kind, Open, Party, PerKind, SKEW, Source, Time};
use crate::jose::{self, Jws, PrivateKey, PublicKey, json};

pub(super) const VERSION: &str = "ath1";

/// From 128 bits in base64url up to a size that is cheap to remember.
const NONCE_LENGTH: std::ops::RangeInclusive<usize> = 22..=256;

/// A message as it arrived: well formed, but not yet verified.
pub struct Message {
    pub jws: Jws,
    pub(super) claims: Value,
}

impl Message {
    pub fn parse(body: &[u8]) -> Result<Self, Fault> {
        let jws = Jws::parse(body).map_err(Malformed.in_("the message"))?;
        let claims = jws.claims().map_err(Malformed.in_("the message"))?;
        Ok(Self { jws, claims })
    }

    pub fn kind(&self) -> &str {
        self.claims["type"].as_str().unwrap_or_default()
    }

    pub fn nonce(&self) -> Result<&str, Fault> {
        (self.claims["nonce"].as_str())
            .filter(|nonce| NONCE_LENGTH.contains(&nonce.len()))
            .ok_or_else(|| {
                let (least, most) = NONCE_LENGTH.into_inner();
                Malformed.because(format!("a nonce has {least} to {most} characters"))
            })
    }

    pub fn in_reply_to(&self) -> Option<&str> {
        self.claims["in_reply_to_nonce"].as_str()
    }

    pub(super) fn read<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        json::read(&self.claims).map_err(Malformed.in_(self.kind()))
    }

    pub(super) fn check_signature(&self, key: &PublicKey) -> Result<(), Fault> {
        (self.jws.verify(key)).map_err(Untrusted.in_(self.kind()))
    }

    pub(super) fn check_version(&self) -> Result<(), Fault> {
        if self.claims["v"] != VERSION {
            return Err(VersionMismatch.because(format!("the message's v is not {VERSION}")));
        }
        Ok(())
    }

    /// ATN §14.7.
    /// For a policy that allows less skew than the profile does.
    pub fn check_skew(&self, most: Duration, now: Time) -> Result<(), Fault> {
        // Timestamps are often cut to the second.
        let is_near =
            |time: &Time| (now - most - Duration::from_secs(1)..=now + most).contains(time);
        match Time::deserialize(&self.claims["timestamp"]).ok().filter(|time| !is_near(time)) {
            Some(time) => Err(TimestampSkew.because(format!(
                "the timestamp is {time}, more than {} s from {now}",
                most.as_secs()
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn check_time(&self, member: &str, now: Time) -> Result<Time, Fault> {
        let time = Time::deserialize(&self.claims[member]).map_err(Malformed.in_(member))?;
        if !time.is_within_skew_of(now) {
            let skew = SKEW.as_secs();
            let detail = format!("the {member} is {time}, more than {skew} s from {now}");
            return Err(TimestampSkew.because(detail));
        }
        Ok(time)
    }
}

/// Signs a message with a fresh nonce, which it also returns.
pub(super) fn seal(
    key: &PrivateKey,
    kind: &str,
    in_reply_to: Option<&str>,
    mut claims: Value,
    now: Time,
) -> (Jws, String) {
    let nonce = jose::random_text();
    claims["v"] = VERSION.into();
    claims["type"] = kind.into();
    claims["nonce"] = nonce.as_str().into();
    claims["timestamp"] = json!(now.whole_seconds());
    if let Some(earlier) = in_reply_to {
        claims["in_reply_to_nonce"] = earlier.into();
    }
    (Jws::sign(key, &claims), nonce)
}

/// The signed refusal of a message.
pub fn reject(key: &PrivateKey, fault: &Fault, message: Option<&Message>, now: Time) -> Jws {
    let mut claims = json!({
        "error_code": fault.code,
        "detail": fault.detail,
        "in_reply_to_nonce": null,
    });
    if fault.code == ArtifactsRequired {
        claims["required"] = fault.required.iter().map(|kind| kind.role()).collect();
    }
    let nonce = message.and_then(|message| message.nonce().ok());
    seal(key, "reject", nonce, claims, now).0
}

/// A hello's `requested_scope`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub capability_ids: Vec<String>,
    pub duration_seconds: Count,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purpose: Option<String>,
    /// Narrows every capability's bounds for this session alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource_bounds: Option<Open<Bounds>>,
}

/// The `initiator` of a hello or the `responder` of an offer.
#[derive(Deserialize)]
pub(super) struct Introduction {
    pub agent_id: AgentId,
    #[serde(default)]
    artifacts: Value,
    /// Accepted here as well as at the top of a hello.
    pub index: Option<Value>,
}

impl Introduction {
    /// An artifact counts as shown only if it is named by its digest.
    pub fn sources(&self) -> Result<PerKind<Source>, Fault> {
        PerKind::try_from_fn(|kind| {
            let named = &self.artifacts[kind.role()];
            Source::read(&named["url"], &named["digest"], &named["jws"]).map_err(kind.invalid())
        })
    }
}

/// Both parties' artifacts, under the names that a receipt's `artifact_digests` gives them.
pub type Artifacts = BTreeMap<String, Jws>;

pub(super) fn artifacts(initiator: &Party, responder: &Party) -> Artifacts {
    let of = |(side, party): (&str, &Party)| {
        Kind::ALL
            .map(|kind| Some((format!("{side}_{}", kind.role()), party.artifacts[kind].clone()?)))
    };
    [("initiator", initiator), ("responder", responder)]
        .into_iter()
        .flat_map(of)
        .flatten()
        .collect()
}

pub fn artifact_digests(artifacts: &Artifacts) -> Map<String, Value> {
    artifacts.iter().map(|(name, jws)| (name.clone(), json!(jws.digest()))).collect()
}
