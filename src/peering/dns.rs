//! The DNS binding (ATN §4.3): from a domain to the origin that serves its Index.

use std::sync::Arc;

use anyhow::{Context, ensure};
use hickory_proto::dnssec::{Proof, TrustAnchors};
use hickory_proto::rr::RData;
use hickory_resolver::TokioResolver;

use crate::atn::Fault;
use crate::atn::RejectCode::Untrusted;
use crate::atn::url::{Host, Origin, Scheme};
use crate::net::resolver_builder;
use crate::policy::Policy;

pub struct DnsResolver {
    resolver: TokioResolver,
    requires_dnssec: bool,
}

impl DnsResolver {
    /// `None` if no peer is given by its domain.
    pub fn new(policy: &Policy) -> anyhow::Result<Option<Self>> {
        if policy.peers.all().iter().all(|peer| peer.domain.is_none()) {
            return Ok(None);
        }
        let mut builder = resolver_builder(policy)?;
        if let Some(path) = &policy.dns.trust_anchors {
            let anchors = TrustAnchors::from_file(&policy.folder.join(path))
                .with_context(|| format!("dns.trust_anchors: {}", path.display()))?;
            ensure!(
                !anchors.is_empty(),
                "dns.trust_anchors: {} holds no DNSKEY record",
                path.display()
            );
            builder = builder.with_trust_anchor(Arc::new(anchors));
        }
        builder.options_mut().validate = true;
        Ok(Some(Self { resolver: builder.build()?, requires_dnssec: policy.dns.require_dnssec }))
    }

    pub(super) async fn origin_of(&self, domain: &Host) -> Result<Origin, Fault> {
        let name = format!("_atn.{domain}.");
        let fault = |why: &dyn std::fmt::Display| {
            Untrusted.because(format!("the TXT record at {name} {why}"))
        };
        let found = self
            .resolver
            .txt_lookup(&name)
            .await
            .map_err(|error| fault(&format_args!("cannot be had, or fails DNSSEC: {error}")))?;

        let mut texts = Vec::new();
        for record in found.answers() {
            match (&record.data, record.proof) {
                (RData::TXT(_) | RData::CNAME(_), Proof::Bogus | Proof::Indeterminate) => {
                    return Err(fault(&"fails DNSSEC"));
                }
                (RData::TXT(_) | RData::CNAME(_), Proof::Insecure) if self.requires_dnssec => {
                    return Err(fault(&"is unsigned, and dns.require_dnssec is set"));
                }
                (RData::TXT(text), _) => {
                    texts.push(String::from_utf8_lossy(&text.txt_data.concat()).into_owned())
                }
                _ => {}
            }
        }
        announced(&texts, domain).map_err(|why| fault(&why))
    }
}

fn announced(texts: &[String], domain: &Host) -> Result<Origin, String> {
    let mut origins = Vec::new();
    for text in texts {
        let pairs: Vec<_> = text
            .split(';')
            .filter_map(|pair| pair.split_once('='))
            .map(|(key, value)| (key.trim(), value.trim()))
            .collect();
        if pairs.contains(&("v", "atn1")) {
            let mut stated: Vec<_> = pairs
                .iter()
                .filter(|(key, _)| *key == "origin")
                .map(|(_, value)| value.to_string())
                .collect();
            stated.extend(stated.is_empty().then(|| format!("https://{domain}")));
            for origin in stated {
                origins.push(
                    origin.parse::<Origin>().map_err(|why| format!("has a bad origin: {why}"))?,
                );
            }
        }
    }
    origins.dedup();
    match <[Origin; 1]>::try_from(origins) {
        Ok([origin]) if origin.scheme == Scheme::Https => Ok(origin),
        Ok(_) => Err("names an origin that is not https://".into()),
        Err(none) if none.is_empty() => Err("does not say v=atn1".into()),
        Err(_) => Err("names several origins".into()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn one_https_origin_is_announced_or_none() {
        for (records, expected) in [
            ("v=atn1", Ok("https://d.example")),
            (
                "v=spf1 -all| origin = https://o.example:8443 ;v=atn1; x=y",
                Ok("https://o.example:8443"),
            ),
            ("v=atn2; origin=https://o.example", Err("does not say v=atn1")),
            ("v=atn1; origin=http://o.example", Err("names an origin that is not https://")),
            ("v=atn1|v=atn1; origin=https://o.example", Err("names several origins")),
        ] {
            let texts: Vec<_> = records.split('|').map(String::from).collect();
            let found =
                super::announced(&texts, &"d.example".parse().unwrap()).map(|url| url.to_string());
            assert_eq!(found.as_deref().map_err(String::as_str), expected);
        }
    }
}
