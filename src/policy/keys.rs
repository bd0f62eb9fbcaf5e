//! Keys that `run` finds in its environment, and what the command is shown in their place.

use super::Secret;
use crate::atn::url::Origin;

/// Every placeholder holds this.
pub const PLACEHOLDER_MARK: &str = "atn-gate-placeholder";

/// How keys start, the longer ones first. Clients check this, and some tell by it how to send a key.
const PUBLIC_PREFIXES: [&str; 16] = [
    "sk-ant-api03-",
    "sk-ant-oat01-",
    "sk-ant-oat",
    "sk-ant-",
    "sk-svcacct-",
    "sk-or-v1-",
    "sk-or-",
    "sk-proj-",
    "github_pat_",
    "glpat-",
    "ghp_",
    "gho_",
    "gsk_",
    "csk-",
    "xai-",
    "AIza",
];

/// Unlike a rule's secret, it takes the place of its placeholder and of nothing else.
pub struct HeldKey {
    pub origin: Origin,
    pub placeholder: String,
    /// Its header is where the key goes if the placeholder came in the query.
    pub secret: Secret,
}

/// `rank` tells apart the keys that go to one origin. It is 0 for the first.
pub fn placeholder_for(key: &str, rank: usize) -> String {
    let prefix = PUBLIC_PREFIXES.into_iter().find(|prefix| key.starts_with(prefix));
    let suffix = if rank == 0 { String::new() } else { format!("-{}", rank + 1) };
    format!("{}{PLACEHOLDER_MARK}{suffix}", prefix.unwrap_or("sk-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_keeps_a_known_prefix_and_nothing_more_of_the_key() {
        for (key, rank, expected) in [
            ("sk-ant-oat01-abc-def", 0, "sk-ant-oat01-atn-gate-placeholder"),
            ("sk-proj-abc", 1, "sk-proj-atn-gate-placeholder-2"),
            ("AIzaSyAbc", 0, "AIzaatn-gate-placeholder"),
            ("sk-abc-def-ghi", 0, "sk-atn-gate-placeholder"),
            ("0123-4567-89ab", 0, "sk-atn-gate-placeholder"),
        ] {
            assert_eq!(placeholder_for(key, rank), expected);
        }
    }
}
