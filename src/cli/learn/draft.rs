//! What a log shows of an agent's habits, written as a policy.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::{Value, json};

use super::patterns;
use crate::atn::Usd;
use crate::atn::url::{Url, parse_method};
use crate::cli::scope_flags::TOOL_TOKENS;
use crate::decide::{Amount, Code, Kind, Notice, NoticeKind, Remedy};
use crate::wire::Protocol;
use crate::wire::model::{Api, Endpoint, Provider};

#[derive(Default)]
pub struct Draft {
    hosts: BTreeMap<String, String>,
    extra_roots: BTreeSet<String>,
    /// Paths, by origin and method.
    requests: BTreeMap<(String, String), BTreeSet<String>>,
    /// The tools called, by endpoint.
    services: BTreeMap<(String, Protocol), BTreeSet<String>>,
    opaque: BTreeSet<String>,
    internal: BTreeSet<String>,
    /// The API spoken, by origin. A well-known provider needs none.
    models: BTreeMap<String, Option<Api>>,
    /// The origins whose models ran tools of the provider's.
    with_tools: BTreeSet<String>,
    /// What a provider fetched for the agent.
    fetched: BTreeSet<String>,
    has_unpriced: bool,
    left_out: BTreeSet<String>,
    spent: Amount,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Entry {
    Start {
        #[serde(default)]
        hosts: BTreeMap<String, String>,
        #[serde(default)]
        extra_roots: Vec<String>,
    },
    Decision(Box<Decision>),
    Settlement {
        #[serde(default)]
        tokens: u64,
        cost_usd: Usd,
    },
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
struct Decision {
    direction: String,
    method: Option<String>,
    url: Option<Url>,
    /// Only a call that went out has one.
    to: Option<Kind>,
    api: Option<String>,
    code: Option<Code>,
    detail: Option<String>,
    #[serde(default)]
    tools: Vec<String>,
    #[serde(default)]
    silent: bool,
    #[serde(default)]
    secret_added: bool,
    #[serde(default)]
    remedies: Vec<Remedy>,
    #[serde(default)]
    notices: Vec<Notice>,
}

impl Draft {
    pub fn add(&mut self, line: &[u8]) -> Result<(), String> {
        match serde_json::from_slice(line).map_err(|error| error.to_string())? {
            Entry::Start { hosts, extra_roots } => {
                self.hosts.extend(hosts);
                self.extra_roots.extend(extra_roots);
            }
            Entry::Decision(decision) if decision.direction == "outbound" => {
                return self.add_call(*decision);
            }
            Entry::Settlement { tokens, cost_usd } => {
                self.spent = self.spent.plus(Amount::new(tokens, cost_usd))
            }
            Entry::Decision(_) | Entry::Other => {}
        }
        Ok(())
    }

    fn add_call(&mut self, decision: Decision) -> Result<(), String> {
        let (Some(method), Some(url)) = (&decision.method, &decision.url) else {
            return Ok(());
        };
        let (origin, address) =
            (url.origin.to_string(), format!("{}:{}", url.origin.host, url.origin.port));
        let is_denied =
            decision.detail.as_ref().is_some_and(|detail| detail.starts_with("egress.deny"));
        let (Some(kind), Ok(method), false) = (decision.to, parse_method(method), is_denied) else {
            self.left_out.extend(decision.code.map(|code| format!("{address}, which got {code}")));
            return Ok(());
        };
        let name = decision.api.as_deref().unwrap_or_default();
        let provider = Provider::at(&url.origin.host).map(|provider| provider.api);
        let api = provider
            .or(name.parse().ok())
            .filter(|api| Endpoint::of(Some(*api), &method, &url.path, false).is_priced());
        if api.is_some() {
            self.add_remedies(&origin, &decision);
        }

        if decision.secret_added {
            self.left_out.insert(format!(
                "the secret for {origin}: add it, unless `run` finds it in the environment"
            ));
        }
        match (kind, name.parse::<Protocol>(), api) {
            (Kind::Peer | Kind::Agent, ..) => {
                self.left_out
                    .insert(format!("{origin}, a peer: keep its `peers` and `trust` entries"));
            }
            (Kind::Internal, ..) => {
                self.internal.insert(address);
            }
            // An idle HTTP client looks the same, and its host must not be opened whole.
            _ if decision.silent => {
                self.left_out.insert(format!("{address}, where the agent was silent: if that server speaks first, list it under internal"));
            }
            _ if method == "CONNECT" => {
                self.opaque.insert(address);
            }
            (_, _, Some(api)) => {
                // Most servers speak OpenAI's API besides their own.
                let known = self.models.entry(origin).or_default();
                *known = known
                    .filter(|spoken| *spoken != Api::OpenAi)
                    .or(provider.is_none().then_some(api));
            }
            (_, Ok(protocol), _) => {
                let is_one_endpoint = protocol == Protocol::Mcp && !url.path.as_str().contains('*');
                let to = if is_one_endpoint { url.to_string() } else { origin };
                // A tool's name must not be read as a pattern.
                self.services
                    .entry((to, protocol))
                    .or_default()
                    .extend(decision.tools.into_iter().filter(|tool| !tool.contains('*')));
            }
            _ => {
                let paths = self.requests.entry((origin, method.to_string())).or_default();
                paths.insert(url.path.to_string());
            }
        }
        Ok(())
    }

    /// Takes in what the body of a model call needed, beyond its destination.
    fn add_remedies(&mut self, origin: &str, decision: &Decision) {
        let own_host = decision.url.as_ref().map(|url| url.origin.authority());
        for remedy in &decision.remedies {
            match remedy {
                Remedy::Allow { pattern } if Some(pattern) != own_host.as_ref() => {
                    self.fetched.insert(pattern.clone());
                }
                Remedy::ProviderTools => {
                    self.with_tools.insert(origin.to_owned());
                }
                _ => {}
            }
        }
        let lacks_price = |notice: &Notice| {
            matches!(notice.kind, NoticeKind::UnpricedModel | NoticeKind::AssumedPrice)
        };
        self.has_unpriced |= decision.notices.iter().any(lacks_price);
    }

    pub fn to_yaml(&self) -> String {
        let mut text = String::from(
            "# Drafted from what the agent did. Take out whatever it should not have done.\nversion: 1\n",
        );
        if !self.hosts.is_empty() {
            text += &format!("hosts: {}\n", flow(&json!(self.hosts)));
        }
        if !self.extra_roots.is_empty() {
            text += &format!("tls: {}\n", flow(&json!({"extra_roots": self.extra_roots})));
        }
        text += "\negress:\n";
        let models = self.models.iter().map(|(to, api)| {
            let mut rule = json!({"to": to});
            api.iter().for_each(|api| rule["api"] = json!(api));
            if self.with_tools.contains(to) {
                rule["provider_tools"] = json!({"tokens": TOOL_TOKENS, "cost_usd": Remedy::TOOLS_USD.parse::<f64>().ok()});
            }
            if api.is_none() && !self.with_tools.contains(to) { json!(to) } else { rule }
        });
        let lists = [
            ("allow", self.allow()),
            ("internal", self.internal.iter().map(|place| json!(place)).collect()),
            ("models", models.collect()),
        ];
        for (name, entries) in lists {
            text += &format!("  {name}:{}\n", if entries.is_empty() { " []" } else { "" });
            text.extend(entries.iter().map(|entry| format!("    - {}\n", flow(entry))));
        }
        if self.has_unpriced {
            text += "  # A model had no price. `prices` on its rule would give it the right one.\n  unpriced: assume\n";
        }
        if self.spent != Amount::default() {
            let Amount { tokens, cost } = self.spent;
            text += &format!(
                "  # It used {tokens} tokens and {cost}. To bound that:\n  # budget: {{max_tokens: {}, per: 24h}}\n",
                tokens.saturating_mul(10)
            );
        }
        if !self.left_out.is_empty() {
            text += "\n# Left out:\n";
            text.extend(self.left_out.iter().map(|what| format!("#   {what}\n")));
        }
        text
    }

    fn allow(&self) -> Vec<Value> {
        let services = self.services.iter().map(|((to, protocol), tools)| match protocol {
            Protocol::Mcp => json!({"to": to, "api": protocol, "tools": tools}),
            _ => json!({"to": to, "api": protocol}),
        });
        let requests = self.requests.iter().flat_map(|((origin, method), paths)| {
            patterns::covering(paths, matches!(&**method, "GET" | "HEAD"))
                .into_iter()
                .map(move |path| json!(format!("{method} {origin}{path}")))
        });
        let opaque = self.opaque.iter().map(|to| json!({"to": to, "inspect": false}));
        services
            .chain(requests)
            .chain(opaque)
            .chain(self.fetched.iter().map(|pattern| json!(pattern)))
            .collect()
    }
}

/// One line of YAML. All text is quoted and in ASCII, since the agent chose it.
fn flow(value: &Value) -> String {
    match value {
        Value::String(text) => {
            let escape = |c: char| match c {
                ' '..='~' if !matches!(c, '"' | '\\') => c.to_string(),
                _ => format!("\\U{:08x}", u32::from(c)),
            };
            format!("\"{}\"", text.chars().map(escape).collect::<String>())
        }
        Value::Array(items) => {
            format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", "))
        }
        Value::Object(members) => {
            let member = |(name, value): (&String, &Value)| {
                let is_word = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
                format!(
                    "{}: {}",
                    if is_word { name.clone() } else { flow(&json!(name)) },
                    flow(value)
                )
            };
            format!("{{{}}}", members.iter().map(member).collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}
