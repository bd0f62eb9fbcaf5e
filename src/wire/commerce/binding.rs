//! Finds what would bind under either protocol, wherever in a message it stands.

use serde_json::Value;

use super::a2cn::is_act;
use super::members::gather;
use super::oap::is_binding;

/// Whether a message outside any deal holds something that would bind.
pub fn holds_commitment(value: &Value) -> bool {
    !gather(value, &|part| is_act(part) || is_binding(part)).is_empty()
}
