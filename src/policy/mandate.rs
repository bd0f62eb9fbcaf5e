//! What the owner lets the agent commit to, and who may approve beyond that.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use rust_decimal::Decimal;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{SecretSource, Span};
use crate::atn::stated;
use crate::atn::url::Url;
use crate::wire::Protocol;

/// ISO 4217: the currencies whose minor unit is not a hundredth.
const MINOR_DIGITS: [(u32, &str); 3] = [
    (0, "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF"),
    (3, "BHD IQD JOD KWD LYD OMR TND"),
    (4, "CLF UYW"),
];

/// An amount in a currency's main unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sum(pub Decimal);

impl FromStr for Sum {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = text
            .split('.')
            .all(|part| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit()));
        let sum = Decimal::from_str_exact(text).ok().filter(|_| is_plain);
        sum.map(Self).ok_or_else(|| format!("{text:?} is not an amount such as \"125000.00\""))
    }
}

impl std::fmt::Display for Sum {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Sum, {"type": ["string", "number"]});

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mandate {
    pub currency: String,
    pub max_commitment: Sum,
    #[serde(default, deserialize_with = "stated")]
    pub approval_above: Option<Sum>,
    #[serde(default, deserialize_with = "stated")]
    pub deal_types: Option<Vec<String>>,
    #[serde(default, deserialize_with = "stated")]
    pub max_total: Option<Sum>,
    per: Option<Span>,
    #[serde(default)]
    pub oap: Oap,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Oap {
    pub amount: Option<Formula>,
    /// The terms that are left out of the logged Agreement.
    pub redact: Vec<String>,
}

impl Mandate {
    pub(super) fn check(&self, has_approvers: bool) -> Result<(), String> {
        let is_code =
            self.currency.len() == 3 && self.currency.bytes().all(|b| b.is_ascii_uppercase());
        Err(if !is_code {
            "mandate.currency is a code of three capitals, such as USD"
        } else if self.approval_above.is_some() && !has_approvers {
            "mandate.approval_above needs approvers"
        } else if self.per.is_some() && self.max_total.is_none() {
            "mandate.per is the period of max_total, which is missing"
        } else if self.period() < Duration::from_secs(1) {
            "mandate.per must be at least a second"
        } else {
            return Ok(());
        }
        .into())
    }

    /// How long a deal counts towards `max_total`.
    pub fn period(&self) -> Duration {
        self.per.map_or(Span::LONGEST, |span| span.0)
    }

    pub fn minor_digits(&self) -> u32 {
        let listed = MINOR_DIGITS.iter().find(|(_, codes)| codes.contains(&self.currency));
        listed.map_or(2, |(digits, _)| *digits)
    }

    /// As in `150000.00 USD`.
    pub fn spell(&self, Sum(sum): Sum) -> String {
        let mut sum = sum.normalize();
        sum.rescale(sum.scale().max(self.minor_digits()));
        format!("{sum} {}", self.currency)
    }
}

/// A sum of products of terms and numbers, as in `calls * price_eur + setup.fee_eur`.
pub struct Formula(String);

impl Formula {
    fn factors(product: &str) -> impl Iterator<Item = &str> {
        product.split('*').map(str::trim)
    }

    /// `term` gives the value of a name.
    pub fn evaluate(&self, term: impl Fn(&str) -> Result<Sum, String>) -> Result<Sum, String> {
        let too_large = || "the amount is too large to work out".to_owned();
        let sum = self.0.split('+').try_fold(Decimal::ZERO, |sum, product| {
            let product = Self::factors(product).try_fold(Decimal::ONE, |product, factor| {
                let Sum(value) = factor.parse().or_else(|_| term(factor))?;
                // A product that had to be rounded could come out as nothing.
                let (product, value) = (product.normalize(), value.normalize());
                let is_exact = product.scale() + value.scale() <= Decimal::MAX_SCALE;
                product.checked_mul(value).filter(|_| is_exact).ok_or_else(too_large)
            });
            sum.checked_add(product?).ok_or_else(too_large)
        });
        sum.map(Sum)
    }
}

impl FromStr for Formula {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name = |path: &str| {
            path.split('.').all(|part| {
                !part.is_empty() && part.chars().all(|c| c.is_alphanumeric() || c == '_')
            })
        };
        match text.split('+').flat_map(Self::factors).all(is_name) {
            true => Ok(Self(text.into())),
            false => Err(format!("{text:?} is not terms and numbers joined by * and +")),
        }
    }
}

impl std::fmt::Display for Formula {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

serde_as_text!(Formula);

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Approvals {
    /// How long a request waits for its approval.
    pub hold: Span,
    /// How long a question stays open.
    pub expire: Span,
    pub webhook: Option<Url>,
    /// Where the webhook's URL is kept, if it is a secret.
    pub webhook_from: Option<SecretSource>,
}

impl Default for Approvals {
    fn default() -> Self {
        let (hold, expire) = (Span(Duration::from_secs(20)), Span(Duration::from_secs(86_400)));
        Self { hold, expire, webhook: None, webhook_from: None }
    }
}

impl Approvals {
    pub(super) fn check(&self) -> Result<(), String> {
        if self.expire.0 < self.hold.0.max(Duration::from_secs(1)) {
            return Err("approvals.expire must be at least a second, and no less than hold".into());
        }
        if self.webhook.is_some() && self.webhook_from.is_some() {
            return Err("approvals takes webhook or webhook_from, not both".into());
        }
        Ok(())
    }
}

/// The DID behind an `approval_token_issuer`. An `https://` origin stands for its `did:web`.
pub fn issuer_did(issuer: &str) -> Result<String, String> {
    if issuer.starts_with("did:") {
        return Ok(crate::jose::did::check(issuer).map(|()| issuer.to_owned())?);
    }
    let url = issuer.parse::<Url>().ok().filter(|_| issuer.starts_with("https://"));
    let url = url.ok_or("approval_token_issuer is a DID or an https:// URL")?;
    let host = url.origin.authority().replace(':', "%3A");
    Ok(format!("did:web:{host}{}", url.path.as_str().trim_end_matches('/').replace('/', ":")))
}

/// Reads the DID documents that the policy keeps copies of.
pub(super) fn documents(
    paths: &[PathBuf],
    read: super::ReadFile,
) -> Result<Vec<serde_json::Value>, String> {
    super::each("did_documents", paths, |path| {
        let blame = |why: String| format!("{}: {why}", path.display());
        let text = read(path).map_err(|error| blame(error.to_string()))?;
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
        let document = crate::jose::json::parse(text).map_err(|why| blame(why.into()))?;
        match document["id"].as_str().and_then(crate::jose::did::web_url) {
            Some(_) => Ok(document),
            None => Err(blame("its id is no did:web".into())),
        }
    })
}

/// Why the negotiations in these protocols could never lead to a deal, if that is so.
pub(super) fn warning(mandate: Option<&Mandate>, protocols: &[Protocol]) -> Option<String> {
    let protocol = protocols.iter().find(|protocol| match mandate {
        Some(mandate) => **protocol == Protocol::Oap && mandate.oap.amount.is_none(),
        None => protocol.is_commerce(),
    })?;
    let missing = if mandate.is_some() { "mandate.oap.amount" } else { "a mandate" };
    Some(format!("without {missing}, every commitment over api: {protocol} is refused"))
}
