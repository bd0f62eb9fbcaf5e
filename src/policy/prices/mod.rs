//! What models cost and how much they can take in and give out.

mod book;
mod genai;
mod listing;
mod litellm;
mod names;
mod stated;
mod table;
mod tariff;
#[cfg(test)]
mod tests;

pub use book::{ASSUMED_PRICES, Basis as PriceBasis, ModelFacts, PriceBook};
pub use listing::Source as PriceSource;
pub use stated::{PriceFile, Prices};
pub use table::PriceTable;
pub use tariff::{Factor, Rates, Tariff};
