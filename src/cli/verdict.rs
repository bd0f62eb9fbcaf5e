//! How a command ends.

/// What a command that could do its work concluded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Fine,
    Negative,
    /// The exit code of a wrapped command.
    Passed(u8),
}
