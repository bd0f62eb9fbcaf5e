//! How the owner of a run looks at it and answers it, from another terminal.

pub mod allow;
pub mod link;
pub mod messages;
mod screen;
pub mod watch;
