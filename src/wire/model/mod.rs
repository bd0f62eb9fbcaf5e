//! Model APIs: which calls spend, how much they can, and how much they did.

mod content;
mod counting;
mod endpoint;
mod error;
mod estimate;
mod format;
mod inventory;
mod meter;
mod pdf;
mod prompt;
mod provider;
mod providers;
mod request;
mod skim;
mod statement;
mod usage;

pub use content::{Content, ProviderCall};
pub use counting::Counting;
pub use endpoint::Endpoint;
pub use error::{error_event, shape_error};
pub use format::{Api, Format};
pub use inventory::{ExtraPass, Inventory};
pub use meter::{Meter, Reading};
pub use prompt::{Prompt, PromptPrint, Remainder};
pub use provider::{CapCovers, ErrorCost, Provider};
pub use providers::PROVIDERS;
pub use request::{ModelRequest, Target};
pub use statement::Statement;
pub use usage::Usage;

#[cfg(test)]
mod tests;
