//! Where `tracing` events go: to stderr, as JSON or for a person to read.

use std::io::IsTerminal;

use anyhow::Context;
use tracing::subscriber::set_global_default;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt;
use tracing_subscriber::layer::SubscriberExt;

use crate::evidence::stderr::{self, AtOnce};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Json,
    Text,
}

/// Only our own events and failed exports are logged: at their finer levels, libraries print raw headers.
pub fn init(format: Option<Format>, level: LevelFilter) -> anyhow::Result<()> {
    let is_terminal = std::io::stderr().is_terminal();
    let registry = tracing_subscriber::registry().with(
        Targets::new()
            .with_target("atn_gate", level)
            .with_target("opentelemetry_sdk", level.min(LevelFilter::WARN)),
    );
    let format = format.unwrap_or(if is_terminal { Format::Text } else { Format::Json });
    if matches!(format, Format::Json) && level == LevelFilter::INFO && !is_terminal {
        stderr::start_batching()?;
    }
    let layer = fmt::layer().with_writer(|| AtOnce).with_target(false).log_internal_errors(false);
    match format {
        Format::Json => set_global_default(registry.with(layer.json().flatten_event(true))),
        Format::Text => set_global_default(registry.with(layer.with_ansi(is_terminal))),
    }
    .context("cannot start logging")
}
