//! Both ends of the comparison. The only argument is a `Job`, as JSON.
//!
//! wrk has no fixed rate and cannot tunnel, and hey rounds to 100 µs.

mod client;
mod drive;
mod tls;
mod upstream;
mod wire;

use serde::Deserialize;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Job {
    Upstream(upstream::Settings),
    Drive(client::Target, drive::Plan),
}

/// The same in every process, so that one can time what another sent.
fn monotonic_nanos() -> u64 {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

fn main() -> Result<()> {
    let job = serde_json::from_str(&std::env::args().nth(1).unwrap_or_default())?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match job {
        Job::Upstream(settings) => runtime.block_on(upstream::serve(settings)),
        Job::Drive(target, plan) => runtime.block_on(drive::run(target, plan)),
    }
}
