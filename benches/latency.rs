//! The latency that real gates add on loopback, and how long their handshakes take.
//!
//! `cargo bench --bench latency`. The method is in docs/performance.md.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use atn_gate::cli::demo::http::{Client, serve};
use atn_gate::cli::demo::process::{GateProcess, free_port, make_identity};

const ROUNDS: usize = 10;
const CALLS_PER_ROUND: usize = 1000;
const COLD_HANDSHAKES: usize = 30;
const WARM_PER_COLD: usize = 10;

const BINARY: &str = env!("CARGO_BIN_EXE_atn-gate");

#[derive(Default)]
struct Samples(Vec<Duration>);

impl Samples {
    fn time(
        &mut self,
        client: &mut Client<impl Read + Write>,
        method: &str,
        url: &str,
        body: &str,
    ) -> Result<()> {
        let started = Instant::now();
        let reply = client.call(method, url, body)?;
        self.0.push(started.elapsed());
        ensure!(reply.status() == 200, "{url}: {}", reply.body);
        Ok(())
    }

    fn micros(&mut self, percent: usize) -> i128 {
        self.0.sort_unstable();
        self.0[(self.0.len() - 1) * percent / 100].as_micros() as i128
    }
}

struct Setting<'a> {
    folder: &'a Path,
    server: u16,
    inbound: u16,
    caller_key: String,
    callee_key: String,
}

impl Setting<'_> {
    fn start(&self, name: &str, rest: &str) -> Result<GateProcess> {
        let (inbound, hosts) = (self.inbound, "{callee.test: 127.0.0.1, model.test: 127.0.0.1}");
        let listen = format!("{{inbound: '127.0.0.1:{inbound}', outbound: '127.0.0.1:0'}}");
        let policy =
            format!("{{version: 1, state_dir: {name}, listen: {listen}, hosts: {hosts}, {rest}}}");
        GateProcess::start(Path::new(BINARY), self.folder, name, &policy)
    }

    fn callee(&self) -> Result<GateProcess> {
        let Self { server, inbound, caller_key, .. } = self;
        let policy = format!(
            "agent: {{id: 'https://callee.test:{inbound}/id', upstream: 'http://127.0.0.1:{server}'}}, \
             trust: [{{origin: 'https://caller.test', thumbprint: '{caller_key}', grant: ['*']}}], \
             capabilities: [{{id: data-read, actions: [read], resources: ['dataset:*'], \
                              conditions: {{rate_limit: 1000000/s}}}}], \
             routes: [{{match: 'GET /{{x...}}', capability: data-read, action: read, resource: 'dataset:{{x}}'}}]"
        );
        self.start("callee", &policy)
    }

    fn caller(&self) -> Result<GateProcess> {
        let Self { server, inbound, callee_key, .. } = self;
        let origin = format!("https://callee.test:{inbound}");
        let peer =
            |n| format!("{{id: '{origin}/id', request: [data-read], base_url: '{origin}/{n}'}},");
        let peers: String = (0..=WARM_PER_COLD).map(peer).collect();
        let policy = format!(
            "agent: {{id: 'https://caller.test/id'}}, \
             trust: [{{origin: '{origin}', thumbprint: '{callee_key}', \
                       ca: callee/inbound-callee.test.crt}}], \
             peers: [{peers}], \
             egress: {{allow: ['127.0.0.1:{server}'], budget: {{max_cost_usd: 1000000}}, \
                       models: [{{to: 'model.test:{server}', api: openai}}]}}"
        );
        self.start("caller", &policy)
    }

    fn peer_url(&self, entry: usize) -> String {
        format!("http://callee.test:{}/{entry}/x", self.inbound)
    }
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let reply = format!(
        r#"{{"usage":{{"prompt_tokens":9,"completion_tokens":9}},"x":"{}"}}"#,
        "x".repeat(960)
    );
    let setting = Setting {
        folder: folder.path(),
        server: serve(move |_| (200, reply.clone()))?,
        inbound: free_port()?,
        caller_key: make_identity(Path::new(BINARY), folder.path(), "caller")?,
        callee_key: make_identity(Path::new(BINARY), folder.path(), "callee")?,
    };
    let _callee = setting.callee()?;
    println!("{:<34}{:>10}{:>10}", "", "p50", "p99");
    warm_path(&setting)?;
    handshakes(&setting)
}

fn warm_path(setting: &Setting) -> Result<()> {
    let (caller, port) = (setting.caller()?, setting.server);
    let server = SocketAddr::from(([127, 0, 0, 1], port));
    let question = format!(
        r#"{{"model":"gpt-4o-mini","messages":[{{"content":"{}"}}]}}"#,
        "word ".repeat(800)
    );
    let cases = [
        ("direct", server, "GET", format!("http://{server}/x"), ""),
        ("added: forward HTTP", caller.proxy, "GET", format!("http://{server}/x"), ""),
        ("added: gate to gate, in a session", caller.proxy, "GET", setting.peer_url(0), ""),
        (
            "added: metered 4 KiB model call",
            caller.proxy,
            "POST",
            format!("http://model.test:{port}/v1/chat/completions"),
            &question,
        ),
    ];
    let mut samples: [Samples; 4] = Default::default();
    // The cases take turns, so that a noisy moment falls on all of them.
    for _ in 0..ROUNDS {
        for ((_, address, method, url, body), samples) in cases.iter().zip(&mut samples) {
            let mut client = Client::connect(*address)?;
            (0..50).try_for_each(|_| Samples::default().time(&mut client, method, url, body))?;
            (0..CALLS_PER_ROUND).try_for_each(|_| samples.time(&mut client, method, url, body))?;
        }
    }
    let mut base = [0; 2];
    for ((name, ..), samples) in cases.iter().zip(&mut samples) {
        let (p50, p99) = (samples.micros(50) - base[0], samples.micros(99) - base[1]);
        println!("{name:<34}{p50:>7} µs{p99:>7} µs");
        if *name == "direct" {
            base = [p50, p99];
        }
    }
    Ok(())
}

/// Each figure is a whole call that needs a handshake, as the agent sees it.
fn handshakes(setting: &Setting) -> Result<()> {
    let (mut cold, mut warm) = (Samples::default(), Samples::default());
    for _ in 0..COLD_HANDSHAKES {
        let caller = setting.caller()?;
        let mut client = Client::connect(caller.proxy)?;
        cold.time(&mut client, "GET", &setting.peer_url(0), "")?;
        // Each further entry of `peers` needs its own session with the same agent.
        (1..=WARM_PER_COLD)
            .try_for_each(|n| warm.time(&mut client, "GET", &setting.peer_url(n), ""))?;
        ensure!(caller.events("session")?.len() == 1 + WARM_PER_COLD, "a call had no handshake");
    }
    for (name, samples) in
        [("first call, cold handshake", &mut cold), ("call with a warm handshake", &mut warm)]
    {
        println!("{name:<34}{:>7} µs{:>7} µs", samples.micros(50), samples.micros(99));
    }
    Ok(())
}
