//! What a trust entry may demand of a Provenance Attestation (ATN §7).
//!
//! `build` and `model` are the agent's own word, under its signature. Only an attestation result
//! carries a third party's.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Kind, Party, SKEW, Time};
use crate::jose::{Jws, did};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Demand {
    builder: Option<String>,
    source: Option<String>,
    model_id: Option<String>,
    model_digest: Option<String>,
    verifier: Option<Verifier>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Verifier {
    id: String,
    /// A `did:key` or `did:jwk`.
    key: String,
}

impl Demand {
    pub fn validate(&self) -> Result<(), String> {
        let key = self.verifier.as_ref().map(|verifier| did::resolve(&verifier.key)).transpose();
        key.map(drop).map_err(|error| format!("provenance.verifier.key: {error}"))
    }

    /// Gives the time until which `party` meets it.
    pub fn check(&self, party: &Party, now: Time) -> Result<Time, String> {
        let claims =
            party.artifacts[Kind::Provenance].as_ref().ok_or("it is not shown")?.claims()?;
        let is_slsa = claims["build"]["predicateType"]
            .as_str()
            .is_some_and(|predicate| predicate.starts_with("https://slsa.dev/provenance/"));
        let build = if is_slsa { &claims["build"]["predicate"] } else { &Value::Null };

        let builder = first_text(build, &["/runDetails/builder/id", "/builder/id"]);
        compare("builder", &self.builder, builder, is_at)?;
        compare("source", &self.source, first_text(build, &SOURCES), is_at)?;
        compare("model_id", &self.model_id, claims["model"]["model_id"].as_str(), |a, b| a == b)?;
        compare(
            "model_digest",
            &self.model_digest,
            claims["model"]["model_version_sha256"].as_str(),
            |a, b| {
                a.trim_start_matches("sha256:")
                    .eq_ignore_ascii_case(b.trim_start_matches("sha256:"))
            },
        )?;
        match &self.verifier {
            Some(verifier) => verifier
                .check(&claims["runtime"], party, now)
                .map_err(|why| format!("runtime: {why}")),
            None => Ok(party.valid_until),
        }
    }
}

/// Where builders put the source, in SLSA v1 and then v0.2.
const SOURCES: [&str; 6] = [
    "/buildDefinition/externalParameters/workflow/repository",
    "/buildDefinition/externalParameters/source/uri",
    "/buildDefinition/externalParameters/source",
    "/buildDefinition/externalParameters/repository",
    "/buildDefinition/resolvedDependencies/0/uri",
    "/invocation/configSource/uri",
];

fn first_text<'a>(value: &'a Value, pointers: &[&str]) -> Option<&'a str> {
    pointers.iter().find_map(|pointer| value.pointer(pointer)?.as_str())
}

fn compare(
    name: &str,
    wanted: &Option<String>,
    found: Option<&str>,
    fits: fn(&str, &str) -> bool,
) -> Result<(), String> {
    match (wanted, found) {
        (Some(wanted), None) => Err(format!("it states no {name}, and {wanted:?} is required")),
        (Some(wanted), Some(found)) if !fits(wanted, found) => {
            Err(format!("its {name} is {found:?}, not {wanted:?}"))
        }
        _ => Ok(()),
    }
}

/// A demand without `@ref` is met by any ref.
fn is_at(wanted: &str, found: &str) -> bool {
    let [wanted, found] = [wanted, found].map(|uri| uri.trim_start_matches("git+"));
    // Before a path, `@` would end a user name and so change the host.
    let has_path = wanted.split_once("://").is_some_and(|(_, rest)| rest.contains('/'));
    found
        .strip_prefix(wanted)
        .is_some_and(|rest| rest.is_empty() || (has_path && rest.starts_with('@')))
}

impl Verifier {
    /// The evidence must be this verifier's attestation result, as an EAR in a JWT.
    fn check(&self, runtime: &Value, party: &Party, now: Time) -> Result<Time, String> {
        if runtime["verifier"] != self.id.as_str() {
            return Err(format!("its verifier is {}, not {:?}", runtime["verifier"], self.id));
        }
        let result = Jws::from_json(&runtime["evidence"])?;
        result.verify(&did::resolve(&self.key)?)?;
        let claims = result.claims()?;

        // Or any agent could show another's result.
        let thumbprint = party.key.thumbprint();
        let bindings = [(&claims["sub"], party.id.as_str()), (&claims["cnf"]["jkt"], &*thumbprint)];
        let mut stated = bindings.iter().filter(|(found, _)| !found.is_null()).peekable();
        if stated.peek().is_none() || stated.any(|(found, expected)| *found != expected) {
            return Err("the result's sub or cnf.jkt does not name this agent".into());
        }

        let status = |part: &Value| {
            ["ear_status", "ear.status"].iter().find_map(|name| part.get(name).cloned())
        };
        let parts = claims["submods"].as_object().into_iter().flat_map(|all| all.values());
        let statuses: Vec<_> = parts.map(status).chain(status(&claims).map(Some)).collect();
        if statuses.is_empty()
            || statuses.iter().any(|status| status.as_ref().is_none_or(|word| word != "affirming"))
        {
            return Err("the result is not affirming".into());
        }

        let time = |name| {
            claims[name]
                .as_f64()
                .map(|seconds| Time::from_millis((seconds.clamp(0.0, 1e11) * 1000.0) as i64))
        };
        let expiry = time("exp").ok_or("the result has no exp")?;
        if expiry <= now
            || [time("iat"), time("nbf")].into_iter().flatten().any(|start| start > now + SKEW)
        {
            return Err(format!("the result is not valid now; it runs until {expiry}"));
        }
        Ok(expiry.min(party.valid_until))
    }
}
