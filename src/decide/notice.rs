//! What the owner should know of a call that was let through.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::atn::clip;

vocabulary! {
    NoticeKind {
        /// It spends on something that the gate cannot price.
        UnpricedEndpoint = "unpriced_endpoint",
        /// Its tokens are counted, but not its cost.
        UnpricedModel = "unpriced_model",
        /// No cap holds its output to what was reserved.
        Uncapped = "uncapped",
        ListPrice = "list_price",
        AssumedPrice = "assumed_price",
        /// A cap that the gate wrote has ended its reply early.
        CapReached = "cap_reached",
        KeyNotHeld = "key_not_held",
        PlaceholderSent = "placeholder_sent",
    }
}

impl NoticeKind {
    /// Whether a budget does not hold such a call, or holds it only in part.
    pub fn is_unmetered(self) -> bool {
        matches!(self, Self::UnpricedEndpoint | Self::UnpricedModel | Self::Uncapped)
    }

    pub fn saying(self, detail: impl fmt::Display) -> Notice {
        Notice { kind: self, detail: clip(detail.to_string()) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Notice {
    pub kind: NoticeKind,
    pub detail: String,
}

impl Notice {
    pub fn uncapped() -> Self {
        NoticeKind::Uncapped.saying(
            "not metered in advance: the server takes no cap on all of its output, so one call can pass the budget",
        )
    }

    pub fn unpriced(what: impl fmt::Display) -> Self {
        NoticeKind::UnpricedEndpoint.saying(format!("not metered: the gate cannot price {what}"))
    }
}
