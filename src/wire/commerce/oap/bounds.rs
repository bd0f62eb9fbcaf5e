//! What binds a negotiation from its start: the host's manifest (RFC 0002 §3.6), and the parties'
//! regulated obligations (§3.7).

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::atn::clip;
use crate::wire::commerce::Violation;
use crate::wire::commerce::findings::require;

const MOST_NAMES: usize = 64;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Bounds {
    is_unsupported: bool,
    categories: Option<BTreeSet<String>>,
    pub max_rounds: Option<u64>,
    pub validity_minutes: Option<u64>,
    pub obligations: BTreeSet<String>,
}

/// A name, or a list of them.
fn names(value: &Value) -> impl Iterator<Item = String> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    items.iter().filter_map(Value::as_str).take(MOST_NAMES).map(|name| clip(name.into()))
}

pub fn is_regulated(agreement: &Value) -> bool {
    names(&agreement["metadata"]["regulated_obligations"]).next().is_some()
}

impl Bounds {
    pub fn of_manifest(manifest: &Value) -> Self {
        let declared = &manifest["negotiation"];
        let bounds = Self {
            is_unsupported: declared["supported"] != true,
            categories: declared["categories"]
                .is_array()
                .then(|| names(&declared["categories"]).collect()),
            max_rounds: declared["max_rounds"].as_u64(),
            validity_minutes: declared["default_validity_minutes"].as_u64(),
            obligations: BTreeSet::new(),
        };
        bounds.inheriting(manifest)
    }

    /// Adds the obligations in a message's `ccc`, its Confidentiality and Compliance Context.
    pub fn inheriting(mut self, message: &Value) -> Self {
        let members = ["professional_codes", "fiduciary_duties", "regulatory_classification"];
        self.obligations.extend(members.into_iter().flat_map(|name| names(&message["ccc"][name])));
        self
    }

    pub fn check_supported(&self) -> Result<(), Violation> {
        require!(
            !self.is_unsupported,
            "DEAL_TYPE_NOT_SUPPORTED",
            "the host's manifest does not declare negotiation.supported"
        );
        Ok(())
    }

    pub(super) fn check_proposal(&self, category: &str, round: u64) -> Result<(), Violation> {
        require!(
            self.categories.as_ref().is_none_or(|listed| listed.contains(category)),
            "DEAL_TYPE_NOT_SUPPORTED",
            "the host's manifest does not list the category {category:?}"
        );
        let most = self.max_rounds.unwrap_or(u64::MAX);
        require!(round <= most, "ROUND_LIMIT_EXCEEDED", "the host's manifest allows {most} rounds");
        Ok(())
    }

    pub(super) fn check_flags(&self, agreement: &Value) -> Result<(), Violation> {
        let flags = agreement["metadata"]["regulated_obligations"].as_array();
        let is_flagged =
            |name: &&String| flags.is_some_and(|flags| flags.iter().any(|flag| flag == *name));
        match self.obligations.iter().find(|name| !is_flagged(name)) {
            Some(name) => Err(Violation::new(
                "INVALID_RECORD_HASH",
                format!("the agreement does not flag {name:?} in metadata.regulated_obligations"),
            )),
            None => Ok(()),
        }
    }
}
