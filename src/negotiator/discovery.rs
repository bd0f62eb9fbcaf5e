//! Finds an A2CN host by its discovery document, and checks that the DID it names is its own.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::courier::{Address, Courier};
use super::report::{Fault, Outcome, quoting};
use crate::atn::url::{Origin, Url};
use crate::jose::did;
use crate::wire::Protocol::A2cn;
use crate::wire::commerce::a2cn::Version;
use crate::wire::commerce::pick;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Endpoint {
    /// The other party's URL, such as https://seller.example
    pub endpoint: String,
}

/// A host, as its discovery document describes it.
pub struct Host {
    pub base: String,
    pub did: String,
    /// Where the document was found.
    pub origin: Origin,
    pub version: Version,
    document: Value,
}

pub async fn find_host(courier: &Courier<'_>, endpoint: &str) -> Outcome<Host> {
    let given: Url = endpoint.parse().map_err(|why| Fault::Usage(format!("endpoint: {why}")))?;
    let (origin, path) = (&given.origin, given.path.as_str().trim_end_matches('/'));
    let at = |path: &str| Address {
        protocol: A2cn,
        url: format!("{origin}{path}/.well-known/a2cn-agent"),
        audience: None,
    };
    let path = path.trim_end_matches("/.well-known/a2cn-agent");
    let document = match courier.get(&at(path)).await {
        Err(_) if !path.is_empty() => courier.get(&at("")).await,
        found => found,
    }?;
    let unusable =
        |why: &str| Fault::Host(why.into(), pick(&document, &["a2cn_version", "agent_did"]));
    // A release such as 0.3.2 speaks the wire version 0.3.
    let numbers: Vec<_> =
        document["a2cn_version"].as_str().unwrap_or_default().split('.').take(2).collect();
    let version = numbers.join(".").parse().ok();
    let version = version.ok_or_else(|| unusable("the host speaks neither A2CN 0.2 nor 0.3"))?;
    let did =
        document["agent_did"].as_str().ok_or_else(|| unusable("the host names no DID"))?.into();
    let stated = document["endpoint"].as_str().and_then(|url| url.parse::<Url>().ok());
    let base = match stated.filter(|_| path.is_empty()) {
        Some(url) => format!("{}{}", url.origin, url.path.as_str().trim_end_matches('/')),
        None => format!("{origin}{path}"),
    };
    Ok(Host { base, did, origin: given.origin, version, document })
}

/// A token for one host must not go to another, which could use it there. A `did:web` says where it
/// is at home. Any other DID stays with the host that first gave it.
pub async fn check_audience(courier: &Courier<'_>, did: &str, at: &Origin) -> Outcome<()> {
    let (policy, host) = (&courier.gate.policy, at.host.to_string());
    let has_copy = policy.did_documents.iter().any(|document| document["id"] == did);
    let is_its_own = match did::web_url(did).and_then(|url| url.parse::<Url>().ok()) {
        Some(home) if format!(".{host}").ends_with(&format!(".{}", home.origin.host)) => true,
        Some(_) if !has_copy => false,
        _ => courier.gate.store.claim_did(did, &host).await?,
    };
    let why = "the host names a DID that belongs to another host; ask at the DID's own address";
    if is_its_own { Ok(()) } else { Err(Fault::Host(why.into(), json!({"agent_did": did}))) }
}

pub async fn discover(courier: &Courier<'_>, args: Endpoint) -> Outcome {
    let Host { version, document, .. } = find_host(courier, &args.endpoint).await?;
    let ours = json!({"a2cn_version": version, "your_currency": courier.mandate.currency, "your_deal_types": courier.mandate.listed_types()});
    Ok(quoting(
        ours,
        pick(&document, &["agent_did", "agent_id", "organization", "deal_types", "endpoint"]),
    ))
}
