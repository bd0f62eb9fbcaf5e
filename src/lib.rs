//! The internals of the `atn-gate` binary, exposed for its tests and benchmarks only.
//!
//! Each module uses only those above it. The first five do no I/O and take time as an argument.
#![doc(hidden)]

#[macro_use]
mod macros;

pub mod jose;

pub mod atn;

pub mod wire;

pub mod policy;

pub mod decide;

pub mod cache;

pub mod store;

pub mod evidence;

pub mod confine;

pub mod net;

pub mod relay;

pub mod peering;

pub mod gate;

pub mod negotiator;

pub mod server;

pub mod admin;

pub mod issuer;

pub mod kube;

pub mod cli;
