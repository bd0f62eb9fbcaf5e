//! What bytes mean: request targets, framings, content codings and model APIs. No I/O.

pub mod coding;
pub mod framing;
pub mod model;
pub mod target;

#[cfg(test)]
mod tests;
