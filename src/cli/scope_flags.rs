//! The flags that add to a policy, for `run` and for `explain`.

use std::path::PathBuf;

use anyhow::{Error, Result};

use super::env_file::EnvFile;
use super::text::shell_word;
use super::{environment, price_file};
use crate::atn::url::Destination;
use crate::atn::{Count, Rate, Usd};
use crate::decide::{Remedy, Widening};
use crate::gate::secrets;
use crate::policy::{
    Allowance, Mode, Policy, Presets, PriceFile, Prices, Spend, ToolAllowance, Unpriced,
};

/// The input that `--provider-tools` expects the provider's tools to add to a call.
pub const TOOL_TOKENS: u64 = 50_000;

#[derive(clap::Args, Default, PartialEq)]
pub struct ScopeFlags {
    /// Add what an agent needs: claude, codex, gemini, opencode, aider, workspace, or a file's path
    #[arg(long, value_name = "NAME")]
    preset: Vec<String>,
    /// Let the command call this: [METHOD ][scheme://]host[:port][/path]
    #[arg(long, value_name = "PATTERN")]
    allow: Vec<Destination>,
    /// Let the command open any TCP connection to this service, such as its database
    #[arg(long, value_name = "HOST:PORT")]
    internal: Vec<Destination>,
    /// The most that this run may spend on models, in US dollars
    #[arg(long, value_name = "USD", value_parser = dollars)]
    max_cost: Option<Usd>,
    /// The most tokens that this run may use
    #[arg(long, value_name = "N")]
    max_tokens: Option<u64>,
    /// The most calls that the command may make, such as 60/min
    #[arg(long, value_name = "R")]
    rate: Option<Rate>,
    /// Report what would be refused, and let it through
    #[arg(long)]
    observe: bool,
    /// A model's price, in US dollars for a million tokens of input and of output
    #[arg(long, value_name = "MODEL=IN,OUT", value_parser = price)]
    price: Vec<(String, Usd, Usd)>,
    /// Charge a model that has no price $15 in and $75 out for a million tokens
    #[arg(long)]
    assume_prices: bool,
    /// Let the provider run its own tools, such as web search, and charge each such call this much
    #[arg(long, value_name = "USD", value_parser = dollars)]
    provider_tools: Option<Usd>,
    /// Read keys from this file of variables too. The command sees the file with placeholders
    #[arg(long, value_name = "FILE")]
    env_file: Option<PathBuf>,
}

pub fn dollars(text: &str) -> Result<Usd, String> {
    let number = text.trim_start_matches('$').parse();
    Usd::from_dollars(number.map_err(|_| "write dollars as a plain number such as 0.50")?)
}

fn price(text: &str) -> Result<(String, Usd, Usd), String> {
    const FORM: &str = "write a model and two prices, as in my-model=1.25,10";
    let (model, prices) =
        text.rsplit_once('=').filter(|(model, _)| !model.is_empty()).ok_or(FORM)?;
    let (input, output) = prices.split_once(',').ok_or(FORM)?;
    Ok((model.to_owned(), dollars(input.trim())?, dollars(output.trim())?))
}

/// The flags that apply these remedies, as they would be typed.
pub fn flags_for(remedies: &[Remedy]) -> Option<String> {
    let mut flags = Vec::new();
    for (flag, value) in remedies.iter().map(Remedy::flag) {
        let words = value.map_or(flag.into(), |value| format!("{flag} {}", shell_word(value)));
        if !flags.contains(&words) {
            flags.push(words);
        }
    }
    (!flags.is_empty()).then(|| flags.join(" "))
}

fn any_tools(cost_usd: Usd) -> ToolAllowance {
    ToolAllowance { tokens: Count(TOOL_TOKENS), cost_usd, search_only: false }
}

/// Does to a policy what the widening's flag would have done.
pub fn apply(widening: &Widening, policy: &mut Policy) -> Result<()> {
    let egress = &mut policy.egress;
    match widening {
        Widening::Remedy(Remedy::Allow { pattern }) => {
            pattern.parse().and_then(|to| egress.allow_too(to)).map_err(Error::msg)?
        }
        Widening::Remedy(Remedy::Internal { pattern }) => {
            pattern.parse().and_then(|to| egress.count_as_internal(to)).map_err(Error::msg)?
        }
        Widening::Public(pattern) => {
            pattern.parse().and_then(|to| egress.allow_if_public(to)).map_err(Error::msg)?
        }
        Widening::Remedy(Remedy::Price { .. }) => egress.unpriced = Unpriced::Assume,
        Widening::Remedy(Remedy::ProviderTools) => {
            egress.provider_tools = Some(any_tools(dollars(Remedy::TOOLS_USD).map_err(Error::msg)?))
        }
        Widening::Budget(name, limit) => {
            for Allowance { spend, .. } in
                egress.budgets.iter_mut().filter(|budget| budget.name == name)
            {
                (spend.max_tokens, spend.max_cost_usd) = (limit.tokens.map(Count), limit.cost);
            }
        }
    }
    Ok(())
}

/// As they would be typed. Of two limits for one budget, the later counts.
pub fn words_for(widenings: &[Widening]) -> String {
    let mut words = indexmap::IndexMap::new();
    for widening in widenings {
        let (key, text) = match widening {
            Widening::Remedy(remedy) => {
                let flag = flags_for(std::slice::from_ref(remedy)).unwrap_or_default();
                (flag.clone(), flag)
            }
            Widening::Public(pattern) => {
                let flag = format!("--allow {}", shell_word(pattern));
                (flag.clone(), flag)
            }
            Widening::Budget(name, limit) => (
                name.clone(),
                match (name.starts_with("--"), limit.cost) {
                    (true, Some(cost)) => format!("{name} {}", cost.dollars()),
                    (true, None) => format!("{name} {}", limit.tokens.unwrap_or_default()),
                    (false, _) => format!("({name} at {limit})"),
                },
            ),
        };
        words.insert(key, text);
    }
    words.into_values().collect::<Vec<_>>().join(" ")
}

impl ScopeFlags {
    /// A file is named from the working folder here, and from its own folder in a policy.
    pub fn presets(&self) -> Result<Vec<String>> {
        let anchored = |name: &String| match Presets::is_path(name) {
            true => Ok(std::path::absolute(name)?.to_string_lossy().into()),
            false => Ok(name.clone()),
        };
        self.preset.iter().map(anchored).collect()
    }

    /// Adds the variables of `--env-file` to those in which the gate looks for keys.
    pub fn load_env_file(&self) -> Result<Option<EnvFile>> {
        let file = self.env_file.as_deref().map(EnvFile::read).transpose()?;
        secrets::set_variables(file.iter().flat_map(EnvFile::variables).collect());
        Ok(file)
    }

    /// Adds what the environment and the flags allow.
    pub fn widen(&self, policy: &mut Policy) -> Result<()> {
        price_file::load_into(policy)?;
        // Before the flags, so that none of them can take a provider's place.
        environment::add_providers(policy)?;
        if self.observe {
            policy.mode = Mode::Observe;
        }
        let egress = &mut policy.egress;
        for pattern in &self.allow {
            egress.allow_too(pattern.clone()).map_err(Error::msg)?;
        }
        for pattern in &self.internal {
            egress.count_as_internal(pattern.clone()).map_err(Error::msg)?;
        }
        let entry = |(model, input, output): &(String, Usd, Usd)| {
            (
                model.clone(),
                PriceFile { input: Some(*input), output: Some(*output), ..PriceFile::default() },
            )
        };
        egress.prices = Prices::new(self.price.iter().map(entry).collect());
        egress.provider_tools = self.provider_tools.map(any_tools).or(egress.provider_tools);
        if self.assume_prices {
            egress.unpriced = Unpriced::Assume;
        }
        Ok(())
    }

    /// These bind besides the policy's own limits, and for this run alone.
    pub fn add_limits(&self, policy: &mut Policy, run: uuid::Uuid) {
        policy.egress.rates.extend(self.rate.clone().map(|rate| ("--rate", rate)));
        let limits = [
            (
                "--max-cost",
                self.max_cost.map(|most| Spend { max_cost_usd: Some(most), ..Spend::default() }),
            ),
            (
                "--max-tokens",
                self.max_tokens
                    .map(|most| Spend { max_tokens: Some(Count(most)), ..Spend::default() }),
            ),
        ];
        policy.egress.budgets.extend(limits.into_iter().filter_map(|(name, spend)| {
            Some(Allowance { account: format!("run {run} {name}"), name, spend: spend? })
        }));
    }
}
