//! The protocols whose requests are judged by their bodies.

vocabulary! {
    Protocol {
        Mcp = "mcp",
        A2a = "a2a",
        A2cn = "a2cn",
        Oap = "oap",
    }
}

impl Protocol {
    /// Whether its messages can bind the agent's owner.
    pub fn is_commerce(self) -> bool {
        matches!(self, Self::A2cn | Self::Oap)
    }
}
