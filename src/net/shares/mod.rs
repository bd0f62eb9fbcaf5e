//! The gate's memory and connections, shared out so that nobody can take another's.

mod crowd;
mod ledger;
mod room;
mod seat;
mod share;
mod totals;

pub use room::{Room, SMALL};
pub use seat::Seat;
pub use share::{Lease, Share, Shares};
pub use totals::{Totals, raise_descriptor_limit};
