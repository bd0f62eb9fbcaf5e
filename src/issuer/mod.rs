//! A cluster's identity service, and a gate's side of it.
//!
//! A gate shows a service-account token that only it can read. It gets a short-lived delegation
//! link and TLS certificate for keys of its own making, and its namespace's login to the store.

mod client;
mod messages;
mod root;
mod service;
mod store_users;
mod token_review;

pub use client::Client;
pub use messages::{AUDIENCE, IssuedIdentity, StoreLogin};
pub use root::{Root, did_of};
pub use service::Service;
pub use store_users::StoreUsers;
pub use token_review::TokenReviewer;
