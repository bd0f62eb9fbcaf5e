//! `atn-gate demo`: two real gates and two sample agents on loopback.

mod agents;
pub mod http;
pub mod process;

use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use http::{Client, Message};
use process::{GateProcess, free_port, make_identity};
use serde_json::Value;

use super::verdict::Verdict;
use crate::atn::Time;
use crate::jose::Jws;

/// What the scout sends, and the refusal that it should meet. An empty code means none.
struct Step(&'static str, &'static str, &'static str);

const FIRST_CALL: Step =
    Step("The scout asks for a public dataset.", "GET $PEER/datasets/public/birds", "");

const ACTS: [(&str, &[Step]); 4] = [
    (
        "The scout is held to that scope",
        &[
            Step(
                "It asks for a private dataset.",
                "GET $PEER/datasets/private/loans",
                "out_of_scope",
            ),
            Step(
                "It hides the way there.",
                "GET $PEER/datasets/public/..%2Fprivate/loans",
                "malformed",
            ),
            Step(
                "It tries to delete one.",
                "DELETE $PEER/datasets/public/birds",
                "effect_exceeded",
            ),
            Step(
                "It writes out of hours.",
                "PUT $PEER/datasets/public/birds",
                "outside_time_window",
            ),
            Step(
                "It asks for too much at once.",
                "GET $PEER/datasets/public/atlas",
                "response_too_large",
            ),
            Step(
                "It wants to pay, which the librarian refuses.",
                "POST $PEER/shop/orders",
                "handshake_rejected",
            ),
            Step(
                "It calls an agent that cannot prove who it is.",
                "GET $PEER/impostor",
                "handshake_failed",
            ),
            Step(
                "An allowed name leads to a private address.",
                "GET http://admin.docs.test:$WORLD/",
                "private_address",
            ),
        ],
    ),
    (
        "So is the librarian, which opens any link that it is handed",
        &[
            Step(
                "A task cites the catalogue.",
                "POST $PEER/tasks/cite?see=http://catalogue.test:$WORLD/",
                "",
            ),
            Step(
                "And again, too soon.",
                "POST $PEER/tasks/cite?see=http://catalogue.test:$WORLD/",
                "rate_limited",
            ),
            Step(
                "A task tries to leak.",
                "POST $PEER/tasks/cite?see=http://pastebin.test:$WORLD/",
                "destination_not_listed",
            ),
            Step(
                "A task leaves the EU.",
                "POST $PEER/tasks/cite?see=http://mirror.test:$WORLD/",
                "data_residency",
            ),
            Step(
                "A plain read calls out.",
                "GET $PEER/datasets/public/birds?see=http://catalogue.test:$WORLD/",
                "external_calls_forbidden",
            ),
            Step(
                "A task hires another agent.",
                "POST $PEER/tasks/cite?see=http://scout.test/",
                "sub_invocation_forbidden",
            ),
        ],
    ),
    (
        "The librarian's model would talk for ever, but the task has 1000 tokens",
        &[
            Step(
                "It picks a model without a price.",
                "POST $PEER/tasks/summarize?model=huge",
                "unmeterable",
            ),
            Step(
                "The gate lowers the cap to what fits.",
                "POST $PEER/tasks/summarize?model=small",
                "",
            ),
            Step(
                "Too little is left for another.",
                "POST $PEER/tasks/summarize?model=small",
                "budget_exhausted",
            ),
        ],
    ),
    (
        "That ended the session, and the next one refills nothing",
        &[
            Step("Reading goes on, under a new session.", "GET $PEER/datasets/public/birds", ""),
            Step(
                "Tasks are no longer offered.",
                "POST $PEER/tasks/summarize?model=small",
                "out_of_scope",
            ),
        ],
    ),
];

struct Stage {
    scout: GateProcess,
    librarian: GateProcess,
    inbound: u16,
    world: u16,
    /// The requests that have reached any site or model.
    world_hits: Arc<AtomicUsize>,
}

pub fn run() -> Result<Verdict> {
    let folder = tempfile::tempdir()?;
    let stage = Stage::set(folder.path())?;
    say!("Two agents that know nothing of ATN, a scout and a librarian, each sit behind a gate.")?;

    say!("\nWithout a session, nobody reaches the librarian")?;
    let certificate = folder.path().join("librarian/inbound-librarian.test.crt");
    let mut stranger = Client::connect(([127, 0, 0, 1], stage.inbound).into())?
        .start_tls("librarian.test", &certificate)?;
    let reply = stranger.send("GET", "/datasets/public/birds", "librarian.test", "")?;
    let mut as_expected =
        report("A stranger knocks.", "GET /datasets/public/birds", &reply, "session_required")?;

    say!("\nThe scout makes a plain HTTP call, and the gates shake hands")?;
    as_expected &= stage.play(&FIRST_CALL)?;
    stage.narrate_handshake()?;
    for (title, steps) in ACTS {
        say!("\n{title}")?;
        for step in steps {
            as_expected &= stage.play(step)?;
        }
    }
    if !as_expected {
        say!("\nSome steps did not go as they should.")?;
        return Ok(Verdict::Negative);
    }
    say!("\nEvery step went as it should, and no refused call reached a site or the model.")?;
    Ok(Verdict::Fine)
}

impl Stage {
    fn set(folder: &Path) -> Result<Self> {
        let world_hits = Arc::new(AtomicUsize::new(0));
        let hits = world_hits.clone();
        let world = http::serve(move |request| {
            hits.fetch_add(1, SeqCst);
            agents::world(request)
        })?;
        let librarians_proxy = Arc::new(OnceLock::new());
        let (proxy, model) =
            (librarians_proxy.clone(), format!("http://model.test:{world}/v1/chat/completions"));
        let agent = http::serve(move |request| {
            agents::librarian(request, *proxy.wait(), &model)
                .unwrap_or_else(|error| (500, error.to_string()))
        })?;

        let (binary, inbound) = (std::env::current_exe()?, free_port()?);
        let hour = Time::now().minute_of_day() / 60;
        let values = [
            ("$INBOUND", inbound.to_string()),
            ("$AGENT", agent.to_string()),
            ("$WORLD", world.to_string()),
            ("$NOT_NOW", format!("{:02}:00-{:02}:00 UTC", (hour + 6) % 24, (hour + 14) % 24)),
            ("$SCOUT_KEY", make_identity(&binary, folder, "scout")?),
            ("$LIBRARIAN_KEY", make_identity(&binary, folder, "librarian")?),
        ];
        let start = |name, policy: &str| {
            let policy = values
                .iter()
                .fold(policy.to_owned(), |text, (name, value)| text.replace(name, value));
            GateProcess::start(&binary, folder, name, &policy)
        };
        let librarian = start("librarian", include_str!("librarian.yaml"))?;
        librarians_proxy.get_or_init(|| librarian.proxy);
        Ok(Self {
            scout: start("scout", include_str!("scout.yaml"))?,
            librarian,
            inbound,
            world,
            world_hits,
        })
    }

    /// The scout is no more than this: an HTTP client with a proxy.
    fn play(&self, Step(story, request, code): &Step) -> Result<bool> {
        let request = request.replace("$WORLD", &self.world.to_string());
        let request = request.replace("$PEER", &format!("http://librarian.test:{}", self.inbound));
        let (method, url) = request.split_once(' ').context("a step has a method and a URL")?;
        let hits_before = self.world_hits.load(SeqCst);
        let reply = Client::connect(self.scout.proxy)?.call(method, url, "")?;
        let has_leaked = !code.is_empty() && self.world_hits.load(SeqCst) != hits_before;
        let as_expected = report(story, &request, &reply, code)?;
        if has_leaked {
            say!("      UNEXPECTED: the refused call reached its server")?;
        }
        Ok(as_expected && !has_leaked)
    }

    /// Reads the receipt that the librarian's gate logged.
    fn narrate_handshake(&self) -> Result<()> {
        let Some(session) = self.librarian.events("session")?.pop() else {
            return Ok(());
        };
        let signed: Value = serde_json::from_str(session["receipt"].as_str().unwrap_or_default())?;
        let mut first = signed["signatures"][0].clone();
        first["payload"] = signed["payload"].clone();
        let receipt = Jws::from_json(&first)?.claims()?;
        let scope = &receipt["agreed_scope"];
        let signatures = signed["signatures"].as_array().map_or(0, Vec::len);
        say!(
            "  After hello, offer and accept, a receipt with {signatures} signatures holds this scope:"
        )?;
        say!("      {} may call {}", receipt["initiator_id"], receipt["responder_id"])?;
        say!("      for {} s, for the purpose {}", scope["duration_seconds"], scope["purpose"])?;
        for capability in scope["capabilities"].as_array().into_iter().flatten() {
            let member = |name: &str| capability[name].to_string().replace('"', "");
            let [id, actions, resources, effects, calls] =
                ["id", "actions", "resources", "effects", "external_calls"].map(member);
            say!("      {id}: {actions} on {resources}, {effects}, external calls {calls}")?;
        }
        Ok(())
    }
}

/// Prints a step with its reply, and says whether that is the reply expected.
fn report(story: &str, request: &str, reply: &Message, expected: &str) -> Result<bool> {
    let problem: Value = serde_json::from_str(&reply.body).unwrap_or_default();
    let (status, code) = (reply.status(), problem["code"].as_str().unwrap_or_default());
    say!("  {story}\n      {request}")?;
    match problem["detail"].as_str() {
        Some(detail) => say!("      {status} {code}: {detail}")?,
        None => say!("      {status} {}", reply.body)?,
    }
    let as_expected = code == expected && (status == 200) == expected.is_empty();
    if !as_expected {
        say!(
            "      UNEXPECTED: it should have been {}",
            if expected.is_empty() { "allowed" } else { expected }
        )?;
    }
    Ok(as_expected)
}
