//! An offer, and a party's commitment to one.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::atn::Time;
use crate::jose::{Digest, json};
use crate::wire::object::Object;

vocabulary! {
    /// The actions of `payment-init` that a negotiation has.
    Action {
        Offer = "offer",
        Accept = "accept",
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Offer {
    pub by: String,
    pub deal_type: String,
    /// The whole signed message.
    pub message: Value,
    pub expires_at: Time,
}

impl Offer {
    /// As a Concordia receipt names it.
    pub fn digest(&self) -> Digest {
        Digest::of(json::canonical(&self.message))
    }

    /// The term at a path of names. Two that differ only in case are an error.
    pub fn term<'a>(&'a self, path: &[&'a str]) -> Result<&'a Value, String> {
        let (last, parents) = path.split_last().ok_or("a term has a name")?;
        let terms = Object::root(&self.message).child(&["terms"])?;
        parents.iter().try_fold(terms, |object, name| object.child(&[name]))?.get(&[last])
    }
}

pub struct Commitment {
    pub action: Action,
    /// The DID of whoever is bound.
    pub party: String,
    pub offer: Offer,
}
