//! The kinds of load.
//!
//! Each prints a line and waits for one, before and after its timed part. That lets the caller
//! read a proxy's CPU time and memory without the opening and closing of connections.

use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::{Value, json};

use crate::client::{Client, Dialer, Target};
use crate::upstream::STAMP;
use crate::{Result, monotonic_nanos};

#[derive(Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Plan {
    /// Calls at a fixed rate, on one connection.
    Paced { rate: u32, calls: u32 },
    /// Calls as fast as they are answered, until either limit.
    Saturate { connections: usize, seconds: f64, calls: Option<usize> },
    /// One stream, with the age of each event on arrival.
    Events,
    /// One call, whose reply is counted.
    Download,
    /// Streams that stay open.
    Hold { streams: usize },
}

pub async fn run(target: Target, plan: Plan) -> Result<()> {
    let dialer = Dialer::new(target)?;
    let mut clients = Vec::new();
    let result = match plan {
        Plan::Paced { rate, calls } => {
            clients = warm(&dialer, 1).await?;
            paced(&mut clients[0], Duration::from_secs(1) / rate, calls).await?
        }
        Plan::Saturate { connections, seconds, calls } => {
            clients = warm(&dialer, connections).await?;
            let each = calls.map_or(usize::MAX, |calls| calls.div_ceil(connections));
            saturate(&mut clients, Duration::from_secs_f64(seconds), each).await?
        }
        Plan::Events => {
            clients.push(dialer.connect().await?);
            report(&json!("ready"))?;
            events(&mut clients[0]).await?
        }
        Plan::Download => {
            clients.push(dialer.connect().await?);
            report(&json!("ready"))?;
            let mut bytes = 0;
            clients[0].call(|piece| bytes += piece.len()).await?;
            json!({"count": bytes})
        }
        Plan::Hold { streams } => {
            report(&json!("ready"))?;
            for _ in 0..streams {
                let mut client = dialer.connect().await?;
                client.open_stream().await?;
                clients.push(client);
            }
            json!({"count": streams})
        }
    };
    report(&result)
}

fn report(value: &Value) -> Result<()> {
    println!("{value}");
    std::io::stdin().read_line(&mut String::new())?;
    Ok(())
}

/// The calls overlap, so that the proxy opens its upstream connections now.
async fn warm(dialer: &Dialer, connections: usize) -> Result<Vec<Client>> {
    let mut clients = Vec::new();
    for _ in 0..connections {
        clients.push(dialer.connect().await?);
    }
    saturate(&mut clients, Duration::from_secs(60), 3).await?;
    report(&json!("ready"))?;
    Ok(clients)
}

async fn paced(client: &mut Client, gap: Duration, calls: u32) -> Result<Value> {
    let (start, mut latencies) = (Instant::now(), Vec::new());
    for number in 1..=calls {
        // A call that an earlier one held up counts from when it was due, or a stall would show
        // in one sample only. Our own oversleeping does not count.
        let mut from = start + gap * number;
        if let Some(early) = from.checked_duration_since(Instant::now()) {
            // Tokio's timer is too coarse, and there is no other task to block.
            std::thread::sleep(early);
            from = Instant::now();
        }
        client.call(|_| ()).await?;
        latencies.push(from.elapsed());
    }
    percentiles(latencies)
}

async fn saturate(clients: &mut Vec<Client>, time: Duration, each: usize) -> Result<Value> {
    let start = Instant::now();
    let spawn = |mut client: Client| {
        tokio::spawn(async move {
            let mut calls = 0;
            while calls < each && start.elapsed() < time {
                client.call(|_| ()).await?;
                calls += 1;
            }
            Result::Ok((client, calls))
        })
    };
    let tasks: Vec<_> = clients.drain(..).map(spawn).collect();
    let mut count = 0;
    for task in tasks {
        let (client, calls) = task.await??;
        clients.push(client);
        count += calls;
    }
    Ok(json!({"count": count, "seconds": start.elapsed().as_secs_f64()}))
}

async fn events(client: &mut Client) -> Result<Value> {
    let (mut pending, mut ages) = (String::new(), Vec::new());
    let take = |piece: &[u8]| {
        let now = monotonic_nanos();
        pending.push_str(&String::from_utf8_lossy(piece));
        while let Some(end) = pending.find("\n\n") {
            ages.extend(sent_at(&pending[..end]).map(|sent| Duration::from_nanos(now - sent)));
            pending.drain(..end + 2);
        }
    };
    client.call(take).await?;
    percentiles(ages)
}

fn sent_at(event: &str) -> Option<u64> {
    event.split_once(STAMP)?.1.split_once('"')?.0.parse().ok()
}

fn percentiles(mut times: Vec<Duration>) -> Result<Value> {
    times.sort_unstable();
    let last = times.len().checked_sub(1).ok_or("nothing was timed")?;
    let micros = |percent: usize| times[last * percent / 100].as_secs_f64() * 1e6;
    Ok(json!({"count": times.len(), "p50": micros(50), "p99": micros(99)}))
}
