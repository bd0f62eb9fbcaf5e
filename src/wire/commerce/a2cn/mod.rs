//! An A2CN session, followed from its messages. Wire versions 0.2 and 0.3.

mod act;
mod aftermath;
mod compose;
mod exchange;
pub mod invitation;
mod opening;
pub mod pause;
pub mod record;
mod session;
mod timeouts;
mod token;

pub use act::{Act, Version, hash, is_act};
pub use compose::{FollowUp, Move};
pub(super) use opening::check_outside;
pub use session::Session;
