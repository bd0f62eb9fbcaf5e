//! Agent Trust Negotiation: artifacts, the algebra and the handshake. No I/O, no clock.

pub mod algebra;
mod artifact;
mod capability;
mod delegation;
mod fault;
pub mod handshake;
mod index;
mod money;
mod party;
mod provenance;
mod publication;
mod rate;
mod schema;
mod time;
pub mod url;
mod window;

pub use artifact::{DeclaredRefusal, Kind, Manifest, PerKind, Validity};
pub use capability::{
    Bounds, Capability, Conditions, Count, Effect, ExternalCalls, Need, Open, Persistence,
    Preconditions, Region, Resource, SchemaRef, SubInvocations, Transport, stated,
};
pub use delegation::{Chain, Confirmation, Issuers, Link};
pub use fault::{Fault, RejectCode, clip, without_error_numbers, without_queries};
pub use index::{Anchor, INDEX_PATH, Index, Listing, Source, covering};
pub use money::Usd;
pub use party::{Party, Trusted};
pub use provenance::Demand;
pub use publication::{Edition, HANDSHAKE_PATH, Identity, Publication};
pub use rate::Rate;
pub use schema::{Builtin, Schema, Schemas};
pub use time::{SKEW, Time};
pub use window::Window;

#[cfg(test)]
mod tests;
