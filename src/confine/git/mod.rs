//! The files by which a git repository runs code for whoever next uses it.

pub mod config;
mod folder;
mod guards;

pub use folder::{is_git_folder, pointed_to};
pub use guards::{GitGuards, folder_for_commit};
