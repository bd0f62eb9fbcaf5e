//! `atn-gate prices`: what models would be charged, and refreshing that.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use jiff::civil::Date;

use super::price_file;
use super::text::printable;
use super::verdict::Verdict;
use crate::atn::Time;
use crate::policy::{ASSUMED_PRICES, PriceBasis, PriceBook, PriceSource, PriceTable, Rates};
use crate::store::state_dir::{self, PUBLIC};
use crate::wire::model::{PROVIDERS, Provider};

/// LiteLLM's goes first, since the patterns of the other are tried on its names.
const PUBLIC_LISTS: [&str; 2] = [
    "https://raw.githubusercontent.com/BerriAI/litellm/main/model_prices_and_context_window.json",
    "https://genai-prices.pydantic.dev/v1/prices",
];

const MAX_LIST: u64 = 64 << 20;

/// Show what models would be charged
#[derive(clap::Args)]
#[command(
    args_conflicts_with_subcommands = true,
    after_help = "Example:\n  atn-gate prices claude-opus-5-5\n  atn-gate prices update\n\n\
    The exit code is 1 if the model has no price."
)]
pub struct Args {
    /// Without one, every model is listed
    model: Option<String>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Refresh the prices from the two public lists
    #[command(after_help = "Example:\n  atn-gate prices update")]
    Update {
        /// A copy of LiteLLM's list or of that of genai-prices, or a table that this command wrote
        #[arg(long, value_name = "FILE or URL")]
        from: Vec<String>,
    },
}

pub fn run(args: &Args) -> Result<Verdict> {
    let today = Time::now().date();
    if let Some(Command::Update { from }) = &args.command {
        return update(from, today);
    }
    let updated = price_file::load()?;
    let table = updated.as_ref().unwrap_or_else(|| PriceTable::built_in());
    let lines = match &args.model {
        Some(model) => describe(table, model, today),
        None => list(table, today),
    };
    if let Some(warning) = table.staleness(today) {
        eprintln!("warning: {warning}");
    }
    if let (Some(model), true) = (&args.model, lines.is_empty()) {
        let (input, output) = ASSUMED_PRICES;
        say!(
            "{model:?} has no price in {}.\nRefresh the prices with `atn-gate prices update`, state its own with \
             --price, or have it charged {input} in and {output} out with --assume-prices.",
            dates(table)
        )?;
        return Ok(Verdict::Negative);
    }
    say!(
        "USD for a million tokens, the dearer of {}\n{}",
        dates(table),
        printable(&lines.join("\n"))
    )?;
    Ok(Verdict::Fine)
}

fn dates(table: &PriceTable) -> String {
    let name =
        |source| if source == PriceSource::LiteLlm { "LiteLLM's list" } else { "genai-prices" };
    let each = table.dates.iter().map(|(source, day)| format!("{} of {day}", name(*source)));
    each.collect::<Vec<_>>().join(" and ")
}

fn book<'a>(table: &'a PriceTable, provider: &'static Provider, day: Date) -> PriceBook<'a> {
    PriceBook { table, stated: [None; 2], provider, regional: None, assumes: false, day }
}

fn list(table: &PriceTable, today: Date) -> Vec<String> {
    let row = |cells: [&dyn std::fmt::Display; 4]| {
        format!("{:<11} {:>9} {:>9}  {}", cells[0], cells[1], cells[2], cells[3])
    };
    let mut lines = vec![row([&"provider", &"input", &"output", &"model"])];
    for provider in &PROVIDERS {
        for model in table.models_of(provider.name) {
            let (_, rates) = book(table, provider, today).facts(model).tariff.steps[0];
            lines.push(row([
                &provider.name,
                &rates.input.dollars(),
                &rates.output.dollars(),
                &model,
            ]));
        }
    }
    lines
}

fn describe(table: &PriceTable, model: &str, today: Date) -> Vec<String> {
    let mut lines = Vec::new();
    for provider in &PROVIDERS {
        let facts = book(table, provider, today).facts(model);
        let is_own = |(name, _): &&(&str, String)| {
            *name == provider.name && facts.basis == PriceBasis::Listed
        };
        let Some((_, name)) = facts.listed_as.as_ref().filter(is_own) else { continue };
        lines.push(format!("\n{name} at {}", provider.name));
        for (above, rates) in &facts.tariff.steps {
            let size =
                if *above > 0 { format!("above {above} tokens of input: ") } else { String::new() };
            lines.push(format!("  {size}{}", spell(rates)));
        }
        let premiums: Vec<_> =
            facts.premiums().map(|(tier, factor)| format!("{tier} {factor} times")).collect();
        lines.extend((!premiums.is_empty()).then(|| format!("  tiers: {}", premiums.join(", "))));
        let limits = [("window", facts.context), ("output limit", facts.max_output)];
        lines.extend(
            limits
                .iter()
                .filter_map(|(what, tokens)| Some(format!("  {what}: {} tokens", (*tokens)?))),
        );
        for day in table.changes_after(provider.name, name, today) {
            let (_, rates) = book(table, provider, day).facts(model).tariff.steps[0];
            lines.push(format!("  from {day}: {}", spell(&rates)));
        }
    }
    lines
}

fn spell(rates: &Rates) -> String {
    let mut text = format!("input {}, output {}", rates.input, rates.output);
    let others = [
        ("cache read", rates.cache_read, rates.input),
        ("cache write", rates.cache_write, rates.input),
        ("long-lived cache write", rates.cache_write_long, rates.cache_write),
        ("audio", rates.audio, rates.input),
    ];
    for (what, price, _) in others.iter().filter(|(_, price, usual)| price != usual) {
        text += &format!(", {what} {price}");
    }
    text
}

/// Nothing is written unless every list could be read.
fn update(from: &[String], today: Date) -> Result<Verdict> {
    let path = price_file::path().context("set XDG_STATE_HOME to a folder for the gate's state")?;
    // A damaged file is what this command mends.
    let mut table =
        price_file::load().ok().flatten().unwrap_or_else(|| PriceTable::built_in().clone());
    let places = if from.is_empty() {
        PUBLIC_LISTS.to_vec()
    } else {
        from.iter().map(String::as_str).collect()
    };
    let mut lines = Vec::new();
    for place in places {
        // A URL may hold a password or a token.
        let name =
            url::Url::parse(place).ok().filter(url::Url::has_host).map_or(place.into(), |url| {
                format!("{}{}", url.origin().ascii_serialization(), url.path())
            });
        let count = read(place).and_then(|text| table.update(&text, today).map_err(Error::msg));
        let count = count
            .with_context(|| format!("the prices are as they were, since {name} cannot be used"))?;
        lines.push(format!("{count} models from {name}"));
    }
    let write = || {
        std::fs::create_dir_all(std::path::absolute(&path)?.parent().unwrap_or(&path))?;
        state_dir::replace(&path, PUBLIC, table.to_string().as_bytes())
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    say!("{}\nwritten to {}", printable(&lines.join("\n")), path.display())?;
    Ok(Verdict::Fine)
}

fn read(place: &str) -> Result<String> {
    let source: Box<dyn Read> = match place.split_once("://") {
        None => Box::new(std::fs::File::open(place)?),
        Some(("http" | "https", _)) => Box::new(download(place.parse()?)?),
        Some((scheme, _)) => bail!("it is neither a file nor an https:// URL, but {scheme}://"),
    };
    let mut text = String::new();
    source.take(MAX_LIST + 1).read_to_string(&mut text)?;
    ensure!(text.len() as u64 <= MAX_LIST, "it is over {MAX_LIST} bytes");
    Ok(text)
}

fn download(url: url::Url) -> Result<impl Read> {
    let is_local = match url.host() {
        Some(url::Host::Ipv4(ip)) => ip.is_loopback(),
        Some(url::Host::Ipv6(ip)) => ip.is_loopback(),
        _ => url.host_str() == Some("localhost"),
    };
    // Whoever could change the prices on their way could lift every budget.
    ensure!(url.scheme() == "https" || is_local, "prices are fetched over https:// only");
    crate::net::tls::provider();
    let client = reqwest::blocking::Client::builder().timeout(Duration::from_secs(60));
    let client = match url.scheme() {
        "https" => client.https_only(true),
        _ => client.tls_certs_only([]).no_proxy().redirect(reqwest::redirect::Policy::none()),
    };
    let reply = client
        .build()?
        .get(url)
        .send()
        .map_err(|error| anyhow!("{}", anyhow!(error.without_url()).root_cause()))?;
    ensure!(reply.status().is_success(), "it answered {}", reply.status());
    Ok(reply)
}
