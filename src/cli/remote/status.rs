//! `atn-gate status`.

use anyhow::{Error, Result};
use reqwest::Method;
use serde_json::Value;

use super::Remote;
use crate::cli::text::{one_line, visible_json};
use crate::cli::verdict::Verdict;

const MOST_REFUSALS: usize = 10;

/// Show a running gate's sessions, budgets, refusals and pending approvals
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate status -p atn-gate.yaml")]
pub struct Args {
    #[command(flatten)]
    remote: Remote,
    /// Print all of it as JSON
    #[arg(long)]
    json: bool,
    /// Print a link to the console instead. It holds the admin token
    #[arg(long, conflicts_with = "json")]
    console: bool,
}

pub fn run(args: &Args) -> Result<Verdict> {
    let status = args.remote.call(Method::GET, "status", "", None)?.map_err(Error::msg)?;
    if args.console {
        say!("{}/#{}", args.remote.url()?, args.remote.token()?)?;
    } else if args.json {
        say!("{}", visible_json(&status))?;
    } else {
        say!("{}", describe(&status).join("\n"))?;
    }
    Ok(Verdict::Fine)
}

/// Any value, as text that cannot leave its line.
fn show(value: &Value) -> String {
    match value {
        Value::String(text) => one_line(text),
        Value::Array(items) => items.iter().map(show).collect::<Vec<_>>().join(", "),
        Value::Null => "-".into(),
        other => one_line(&other.to_string()),
    }
}

/// Fills each `{name}` in with that member of an object.
fn fill(template: &str, object: &Value) -> String {
    let piece = |piece: &str| match piece.split_once('}') {
        Some((name, rest)) => show(&object[name]) + rest,
        None => piece.into(),
    };
    template.split('{').map(piece).collect()
}

fn describe(status: &Value) -> Vec<String> {
    let list = |value: &'_ Value| value.as_array().cloned().unwrap_or_default();
    let policy = &status["policy"];
    let mut lines = vec![
        fill("agent   {agent_id}\ngate    {version}, mode: {mode}", status),
        fill("policy  loaded at {loaded_at}", policy),
    ];
    lines.extend(
        policy["error"]
            .is_string()
            .then(|| fill("        a change is NOT in force: {error}", policy)),
    );
    lines.extend(
        status["store_error"]
            .is_string()
            .then(|| fill("store   unavailable: {store_error}", status)),
    );

    let sections = [
        ("approvals", "Waiting for approval", "  {summary}, with {with}\n    {approve}"),
        (
            "budgets",
            "Budgets",
            "  {name}: {spent} spent, {held} held, {left} left of {limit} {unit}",
        ),
        ("unmetered", "Not metered", "  {origin}  {calls} calls, {reason}\n    {detail}"),
        ("sessions", "Sessions", "  {id}  {role} for {peer}, until {expires_at}"),
        ("refusals", "Recent refusals", "  {time}  {verdict} {code}  {method} {url}\n    {detail}"),
    ];
    for (name, title, template) in sections {
        let items = list(&status[name]);
        lines.push(format!("\n{title}{}", if items.is_empty() { ": none" } else { "" }));
        for item in items.iter().take(if name == "refusals" { MOST_REFUSALS } else { usize::MAX }) {
            lines.push(fill(template, item));
            let scope = list(&item["scope"]);
            lines.extend(scope.iter().map(|capability| {
                fill("    {id}: {actions} on {resources} ({effects})", capability)
            }));
        }
    }
    lines
}
