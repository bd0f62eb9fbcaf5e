//! What the owner lets the agent commit to.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use rust_decimal::Decimal;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Span;
use crate::atn::stated;
use crate::jose::Digest;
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
    /// A seller's floor.
    #[serde(default, deserialize_with = "stated")]
    pub min_commitment: Option<Sum>,
    #[serde(default, deserialize_with = "stated")]
    pub approval_above: Option<Sum>,
    #[serde(default, deserialize_with = "stated")]
    pub deal_types: Option<Vec<String>>,
    #[serde(default, deserialize_with = "stated")]
    pub max_total: Option<Sum>,
    per: Option<Span>,
    /// What differs for one type of deal. A type that is named here is allowed.
    #[serde(default)]
    pub by_deal_type: BTreeMap<String, DealType>,
    #[serde(default)]
    pub oap: Oap,
    /// The name that receipts and hosts know it by.
    pub id: Option<String>,
    /// With this key the gate signs for the agent, which negotiates through tools.
    #[serde(default, deserialize_with = "stated")]
    pub key: Option<PathBuf>,
    /// The key's DID, or its verification method. The default is its `did:key`.
    pub did: Option<String>,
    /// The owner's name, as hosts are told it.
    pub organization: Option<String>,
    /// Whether A2CN hosts are told the real ceiling.
    #[serde(default)]
    pub disclose: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DealType {
    #[serde(deserialize_with = "stated")]
    max_commitment: Option<Sum>,
    #[serde(deserialize_with = "stated")]
    min_commitment: Option<Sum>,
    #[serde(deserialize_with = "stated")]
    approval_above: Option<Sum>,
    /// In place of `oap.amount`.
    amount: Option<Formula>,
    /// Its deals involve no money.
    unpriced: bool,
    /// The only terms that an offer may have.
    #[serde(deserialize_with = "stated")]
    terms: Option<Vec<String>>,
}

/// The mandate as it stands for one type of deal.
pub struct DealLimits<'a> {
    pub max_commitment: Sum,
    pub min_commitment: Option<Sum>,
    pub approval_above: Option<Sum>,
    pub amount: Option<&'a Formula>,
    pub is_unpriced: bool,
    pub terms: Option<&'a [String]>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Oap {
    pub amount: Option<Formula>,
    /// The terms that are left out of the logged Agreement.
    pub redact: Vec<String>,
    /// The owner's regulated obligations, which each Agreement must flag.
    pub obligations: Vec<String>,
}

impl Mandate {
    pub(super) fn check(&self, has_approvers: bool) -> Result<(), String> {
        let is_code =
            self.currency.len() == 3 && self.currency.bytes().all(|b| b.is_ascii_uppercase());
        let all =
            || self.by_deal_type.keys().map(|name| self.limits(name)).chain([self.limits("")]);
        let has_price = |entry: &DealType| {
            entry.amount.is_some()
                || entry.max_commitment.or(entry.min_commitment).or(entry.approval_above).is_some()
        };
        Err(if !is_code {
            "mandate.currency is a code of three capitals, such as USD"
        } else if all().any(|limits| limits.min_commitment > Some(limits.max_commitment)) {
            "mandate.min_commitment is above max_commitment, so no deal could be made"
        } else if self.by_deal_type.values().any(|entry| entry.unpriced && has_price(entry)) {
            "mandate.by_deal_type: an unpriced type takes no amount and no limit on one"
        } else if self.did.is_some() && self.key.is_none() {
            "mandate.did is the DID of mandate.key, which is missing"
        } else if all().any(|limits| limits.approval_above.is_some()) && !has_approvers {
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

    pub fn limits(&self, deal_type: &str) -> DealLimits<'_> {
        let entry = self.by_deal_type.get(deal_type);
        let is_unpriced = entry.is_some_and(|entry| entry.unpriced);
        let floor = entry.and_then(|entry| entry.min_commitment).or(self.min_commitment);
        DealLimits {
            max_commitment: entry
                .and_then(|entry| entry.max_commitment)
                .unwrap_or(self.max_commitment),
            min_commitment: floor.filter(|_| !is_unpriced),
            approval_above: entry.and_then(|entry| entry.approval_above).or(self.approval_above),
            amount: entry.and_then(|entry| entry.amount.as_ref()).or(self.oap.amount.as_ref()),
            terms: entry.and_then(|entry| entry.terms.as_deref()),
            is_unpriced,
        }
    }

    /// The types of deal that are allowed, unless all are.
    pub fn listed_types(&self) -> Option<Vec<&str>> {
        let listed = self.deal_types.as_ref()?;
        let further = self.by_deal_type.keys().filter(|name| !listed.contains(name));
        Some(listed.iter().chain(further).map(String::as_str).collect())
    }

    /// How a receipt names the mandate: by its `id`, or else by its limits for this type of deal.
    pub fn reference(&self, deal_type: &str) -> String {
        let DealLimits { max_commitment, min_commitment, approval_above, .. } =
            self.limits(deal_type);
        let limits =
            (&self.currency, max_commitment, min_commitment, approval_above, self.max_total);
        let digest = || Digest::of(crate::jose::json::canonical(&limits)).hex()[..16].to_owned();
        format!("urn:a2cn:mandate:{}", self.id.clone().unwrap_or_else(digest))
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let open =
            self.by_deal_type.iter().filter(|(_, entry)| entry.unpriced && entry.terms.is_none());
        open.map(|(name, _)| {
            format!("mandate.by_deal_type.{name} is unpriced and lists no `terms`, so a price under a name of the agent's choosing would pass")
        })
    }

    /// A sum in the currency's minor unit, if it is a whole number of them.
    pub fn in_minor_units(&self, Sum(sum): Sum) -> Option<u64> {
        let minor = sum.checked_mul(10u64.pow(self.minor_digits()).into())?;
        minor.is_integer().then(|| minor.try_into().ok())?
    }

    pub fn in_main_units(&self, minor: u64) -> Sum {
        Sum(Decimal::from_i128_with_scale(minor.into(), self.minor_digits()))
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

    /// The terms that it reads, each by its outermost name.
    pub fn terms(&self) -> impl Iterator<Item = &str> {
        let names =
            self.0.split('+').flat_map(Self::factors).filter(|name| name.parse::<Sum>().is_err());
        names.filter_map(|path| path.split('.').next())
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
        Some(mandate) => {
            let prices = |entry: &DealType| entry.unpriced || entry.amount.is_some();
            **protocol == Protocol::Oap
                && mandate.oap.amount.is_none()
                && !mandate.by_deal_type.values().any(prices)
        }
        None => protocol.is_commerce(),
    })?;
    let missing = if mandate.is_some() { "mandate.oap.amount" } else { "a mandate" };
    Some(format!("without {missing}, every commitment over api: {protocol} is refused"))
}
