//! `atn-gate verify`: checks one signed thing offline.

mod commerce;

use std::path::PathBuf;

use anyhow::{Context, Error, Result, bail};
use serde_json::{Value, json};

use super::files;
use super::text::printable;
use super::verdict::Verdict;
use crate::atn::url::AgentId;
use crate::atn::{Chain, Index, Issuers, Kind, SKEW, Time, Validity};
use crate::evidence::audit::read_checkpoint;
use crate::evidence::line::CHECKPOINT_VERSION;
use crate::evidence::receipt::Receipted;
use crate::evidence::scitt::Statement;
use crate::jose::{Jws, PublicKey, did, json};

/// Check the signatures on a receipt, message, checkpoint or other signed document
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  atn-gate verify receipt.json --key agent.jwk --key peer.jwk --at 2026-06-01T12:00:00Z"
)]
pub struct Args {
    file: PathBuf,
    /// A key that should have signed it: a JWK, a JWK Set, a DID document, or what `identity` prints
    #[arg(long, value_name = "JWK_FILE")]
    key: Vec<PathBuf>,
    /// The offer or request that an ApprovalReceipt should be for
    #[arg(long, value_name = "FILE")]
    offer: Option<PathBuf>,
    /// Judge its dates at this RFC 3339 time [default: now]
    #[arg(long, value_name = "TIME", value_parser = time)]
    at: Option<Time>,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
}

fn time(text: &str) -> Result<Time, String> {
    Ok(json::member(&json!({"--at": text}), "--at")?)
}

struct Check {
    keys: Vec<PublicKey>,
    documents: Vec<Value>,
    offer: Option<Value>,
    /// The keys that have been found to sign for a party.
    signers: Vec<PublicKey>,
    now: Time,
    notes: Vec<String>,
    /// No verdict can be reached without a key.
    lacks_key: bool,
}

type Outcome = Result<(), String>;

pub fn run(args: &Args) -> Result<Verdict> {
    let mut check = Check {
        keys: files::read_public_keys(&args.key)?,
        documents: args
            .key
            .iter()
            .map(|path| files::read_json(path))
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .filter(|document| document["id"].is_string())
            .collect(),
        offer: args.offer.as_deref().map(files::read_json).transpose()?,
        now: args.at.unwrap_or_else(Time::now),
        signers: Vec::new(),
        notes: Vec::new(),
        lacks_key: false,
    };
    let bytes = std::fs::read(&args.file)
        .with_context(|| format!("cannot read {}", args.file.display()))?;
    let (kind, outcome) = match Statement::parse(&bytes) {
        Ok(statement) => ("statement", check.statement(statement)),
        Err(_) => check.text(&crate::policy::decode(bytes, &args.file)?).with_context(|| {
            format!("{} is nothing that atn-gate can verify", args.file.display())
        })?,
    };
    if check.lacks_key {
        bail!("this {kind} does not hold its signer's key; name one with --key");
    }
    let headline = outcome
        .as_ref()
        .map_or_else(|why| format!("invalid {kind}: {why}"), |()| format!("valid {kind}"));
    let report = json!({"kind": kind, "valid": outcome.is_ok(), "error": outcome.as_ref().err(), "notes": check.notes});
    let text = check.notes.iter().fold(headline, |text, note| format!("{text}\n  {note}"));
    say!("{}", if args.json { format!("{report:#}") } else { printable(&text) })?;
    Ok(if outcome.is_ok() { Verdict::Fine } else { Verdict::Negative })
}

impl Check {
    fn text(&mut self, text: &str) -> Result<(&'static str, Outcome)> {
        let value = match text.trim_start().starts_with(['{', '[']) {
            true => json::parse(text.as_bytes())?,
            false => json!(text),
        };
        if let Some(verdict) = self.commerce(&value) {
            return Ok(verdict);
        }
        if let Some(links) = value.as_array().or(value["chain"].as_array()) {
            return Ok(("chain", self.bare_chain(links)));
        }
        let signatures = match value["type"].as_str() {
            Some("session") => return Ok(("receipt", self.session(&value))),
            Some("checkpoint") => vec![Jws::from_json(&value["jws"])?],
            _ if value.get("signatures").is_some() => Jws::from_general(&value)?,
            _ => vec![Jws::from_json(&value)?],
        };
        let jws = &signatures[0];
        let Ok(claims) = jws.claims() else {
            return Ok(("JWS", Err("its payload is not JSON".into())));
        };
        let version = claims["v"].as_str().unwrap_or_default();
        if let Some(kind) = Kind::ALL.into_iter().find(|kind| kind.version() == version) {
            return Ok((kind.as_str(), self.artifact(kind, jws, &claims)));
        }
        Ok(match version {
            "atn1" => ("Index", self.index(jws)),
            "ath1" if claims["type"] == "receipt" => {
                ("receipt", self.receipt(&signatures, &claims))
            }
            "ath1" => ("message", self.signer(jws).map(drop)),
            CHECKPOINT_VERSION => {
                ("checkpoint", self.signer(jws).and_then(|_| read_checkpoint(jws)).map(drop))
            }
            // Changed bytes can spoil the version, too.
            _ if !self.keys.is_empty() && self.signer(jws).is_err() => {
                ("JWS", Err("no given key signed it".into()))
            }
            _ => return Err(Error::msg(format!("its v is {version:?}"))),
        })
    }

    fn signer(&mut self, jws: &Jws) -> Result<PublicKey, String> {
        self.lacks_key |= self.keys.is_empty();
        let key = self
            .keys
            .iter()
            .find(|key| jws.verify(key).is_ok())
            .ok_or("its signature verifies under no given key")?;
        self.notes.push(format!("signed by {}", key.thumbprint()));
        Ok(key.clone())
    }

    /// For a thing that brings its own key, which proves only that it is whole.
    fn own_key(&mut self, key: &PublicKey) -> Outcome {
        let thumbprint = key.thumbprint();
        if self.keys.is_empty() {
            self.notes.push(format!("signed by {thumbprint}, the key that it names itself; --key says whose it should be"));
        } else if self.keys.contains(key) {
            self.notes.push(format!("signed by {thumbprint}"));
        } else {
            return Err(format!("it is signed by {thumbprint}, which is no given key"));
        }
        Ok(())
    }

    fn index(&mut self, jws: &Jws) -> Outcome {
        let index = Index::open_with(jws, &self.keys, self.now).map_err(|fault| fault.detail)?;
        self.own_key(&index.signer)
    }

    fn artifact(&mut self, kind: Kind, jws: &Jws, claims: &Value) -> Outcome {
        let key = self.signer(jws)?;
        self.notes.push(format!("its digest is {}", jws.digest()));
        let id: AgentId = json::member(claims, "agent_id")?;
        match kind {
            Kind::Delegation => self
                .chain(claims["chain"].as_array().ok_or("it has no chain")?)?
                .check_leaf(&id, &key),
            _ => json::read::<Validity>(claims)?.check(self.now),
        }
    }

    fn bare_chain(&mut self, links: &[Value]) -> Outcome {
        self.chain(links)?;
        let root = links[0]["issuer"].as_str().unwrap_or_default();
        did::resolve(root).map_or(Ok(()), |key| self.own_key(&key))
    }

    /// Offline, the given keys stand in for every `did:web` document.
    fn chain(&mut self, links: &[Value]) -> Result<Chain, String> {
        let on_the_web = links
            .iter()
            .filter_map(|link| link["issuer"].as_str())
            .filter(|did| did::web_url(did).is_some());
        let issuers: std::collections::HashMap<_, _> =
            on_the_web.map(|did| (did.to_owned(), self.keys.clone())).collect();
        self.lacks_key |= !issuers.is_empty() && self.keys.is_empty();
        let chain = Chain::verify(links, &Issuers::Resolved(issuers), self.now)?;
        self.notes.extend(
            chain.revocations().map(|url| format!("not asked whether it is revoked: {url}")),
        );
        Ok(chain)
    }

    fn receipt(&mut self, signatures: &[Jws], claims: &Value) -> Outcome {
        let (mut verified, mut unknown) = (Vec::new(), 0);
        for signature in signatures {
            match self.signer(signature) {
                Ok(key) if !verified.contains(&key) => verified.push(key),
                Err(why) if self.keys.iter().any(|key| signature.names(key)) => return Err(why),
                _ => unknown += 1,
            }
        }
        if verified.len() < self.keys.len().clamp(1, 2) {
            return Err("it lacks the signature of a given key".into());
        }
        self.notes.extend(
            (unknown > 0)
                .then(|| "its other signature is unchecked; give that party's --key too".into()),
        );
        self.notes.extend((signatures.len() == 1).then(|| "it is not countersigned".into()));
        self.check_lifetime(json::member(claims, "issued_at")?, json::member(claims, "expires_at")?)
    }

    fn session(&mut self, line: &Value) -> Outcome {
        self.lacks_key |= self.keys.is_empty();
        let outcomes = self.keys.iter().map(|key| Receipted::verify(line, key));
        let session = outcomes.reduce(Result::or).ok_or("there is no key")??;
        if self.keys.len() > 1 && !self.keys.contains(&json::member(line, "peer_key")?) {
            return Err("the peer's key is no given key".into());
        }
        self.notes.push(
            "both signatures and every artifact verify; the peer's key is the one that the line names".into());
        self.check_lifetime(session.issued_at, session.expires_at)
    }

    fn check_lifetime(&self, issued_at: Time, expires_at: Time) -> Outcome {
        let is_live = (issued_at - SKEW..expires_at).contains(&self.now);
        is_live.then_some(()).ok_or_else(|| format!("its session runs from {issued_at} and has expired by {expires_at}; --at sets the time to judge at"))
    }

    fn statement(&mut self, mut statement: Statement) -> Outcome {
        let receipt = statement.detach();
        let named = statement.issuer().and_then(|issuer| did::resolve(issuer).ok());
        self.lacks_key |= named.is_none() && self.keys.is_empty();
        let mut candidates = named.iter().chain(&self.keys);
        let signer = candidates
            .find(|key| statement.verify(key).is_ok())
            .ok_or("its signature does not verify")?
            .clone();
        self.own_key(&signer)?;
        let others: Vec<_> = self.keys.iter().filter(|key| **key != signer).cloned().collect();
        self.notes.push(match receipt {
            None => "it has no inclusion receipt".into(),
            Some(_) if others.is_empty() => {
                "its inclusion receipt is unchecked; give the service's --key too".into()
            }
            Some(receipt) => statement
                .check_receipt(&receipt, &others)
                .map(|()| "the service has logged it".into())?,
        });
        Ok(())
    }
}
