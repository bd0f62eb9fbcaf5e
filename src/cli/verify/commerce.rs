//! The artifacts of Concordia, A2CN and OAP.

use serde_json::{Value, json};

use super::{Check, Outcome};
use crate::jose::did::{self, Method, Purposes};
use crate::jose::{Digest, Embedded, PublicKey, json};
use crate::wire::commerce::a2cn::Version::{V02, V03};
use crate::wire::commerce::a2cn::invitation;
use crate::wire::commerce::concordia::{Agreed, Attestation, Receipt};
use crate::wire::commerce::{Proof, Signed, a2cn, oap};

/// Stands for a signer that is not named.
const ANYONE: &str = "its signer";

impl Check {
    /// `None` if it is none of these.
    pub(super) fn commerce(&mut self, value: &Value) -> Option<(&'static str, Outcome)> {
        let Some(inner) = held_by_line(value) else { return self.artifact_of_commerce(value) };
        if let Some(redacted) = value.get("redacted") {
            let why = format!(
                "its terms {redacted} are redacted; compare its agreement_hash with the whole one's"
            );
            return Some(("OAP agreement", Err(why)));
        }
        self.notes.push("only the artifact inside this log line is checked".into());
        self.artifact_of_commerce(inner)
    }

    fn artifact_of_commerce(&mut self, value: &Value) -> Option<(&'static str, Outcome)> {
        Some(if value["artifact_type"] == "ApprovalReceipt" {
            ("ApprovalReceipt", self.approval(value))
        } else if value["attestation_type"] == "FulfillmentAttestation" {
            ("FulfillmentAttestation", self.attestation(value))
        } else if value.get("concordia_attestation").is_some() {
            ("AgreementAttestation", self.agreement_attestation(value))
        } else if value["message_type"] == "session_invitation" {
            ("A2CN invitation", self.invitation(value))
        } else if value["message_type"] == "invitation_acceptance" {
            let proof = invitation::acceptance_proof(value).map_err(String::from);
            ("A2CN invitation's acceptance", proof.and_then(|proof| self.prove(&proof)))
        } else if a2cn::record::is_record(value) {
            ("A2CN record", self.record(value))
        } else if a2cn::is_act(value) {
            ("A2CN act", self.act(value))
        } else if value.get("agreement_hash").is_some() {
            let proofs = oap::agreement_proofs(value, false).map_err(String::from);
            (
                "OAP agreement",
                proofs.and_then(|all| all.iter().try_for_each(|proof| self.prove(proof))),
            )
        } else if value.get("negotiation_id").is_some() {
            ("OAP message", self.oap_message(value))
        } else {
            return None;
        })
    }

    /// A given DID document says which keys are a DID's. Without one, the given keys stand in.
    fn prove(&mut self, proof: &Proof) -> Outcome {
        let (did, described) = (&proof.did, |document: &Value| {
            did::methods(document["id"].as_str().unwrap_or_default(), document, Purposes::Signing)
        });
        let candidates = match (
            self.documents.iter().find(|document| document["id"] == *did),
            did::resolve(did),
        ) {
            (Some(document), _) => described(document)?,
            (None, Ok(key)) => vec![Method { id: None, key }],
            (None, Err(_)) => {
                self.lacks_key |= self.keys.is_empty() && self.documents.is_empty();
                let taken: Vec<_> = self.documents.iter().flat_map(described).flatten().collect();
                let is_free = |key: &&PublicKey| {
                    did == ANYONE || taken.iter().all(|method| method.key != **key)
                };
                self.keys
                    .iter()
                    .filter(is_free)
                    .map(|key| Method { id: None, key: key.clone() })
                    .collect()
            }
        };
        let signer =
            candidates.into_iter().find(|method| proof.check(std::slice::from_ref(method)).is_ok());
        let Method { id, key } = signer
            .ok_or_else(|| format!("{} is not signed by {did}, by the keys at hand", proof.what))?;
        if self.signers.contains(&key) {
            return Err("one key has signed for both parties".into());
        }
        self.signers.push(key.clone());
        match id {
            Some(id) => self.notes.push(format!("signed by {id}")),
            None => self.own_key(&key)?,
        }
        Ok(())
    }

    fn prove_embedded(&mut self, signer: &str, signed: Embedded, what: &'static str) -> Outcome {
        let (did, method) =
            (did::without_fragment(signer).into(), signer.contains('#').then(|| signer.into()));
        self.prove(&Proof { did, method, signed: Signed::Embedded(signed), what, code: "" })
    }

    fn approval(&mut self, value: &Value) -> Outcome {
        self.notes.push(format!("its decision is {}", value["scope"]["decision"]));
        if value.get("approver").is_none() {
            self.notes.push(
                "it is in A2CN's form, which a gate does not take as its own approval".into(),
            );
            self.prove(&a2cn::pause::proof(value)?)?;
            if self.offer.as_ref().is_some_and(|acceptance| {
                acceptance["protocol_act_hash"] != value["scope"]["offer_hash"]
            }) {
                return Err("it is for another offer".into());
            }
            return self.check_expiry(value, "expires_at");
        }
        let receipt = Receipt::read(value)?;
        self.prove_embedded(&receipt.identity, receipt.signed.clone(), "the receipt")?;
        self.notes.extend(
            self.offer.is_none().then(|| "not compared with an offer; --offer names one".into()),
        );
        receipt.check(self.offer.as_ref().map(|offer| Digest::of(json::canonical(offer))), self.now)
    }

    fn attestation(&mut self, value: &Value) -> Outcome {
        let Attestation { status, signer, signed, .. } = Attestation::read(value)?;
        self.notes.push(format!("its status is {status}; in line, {}", status.in_line()));
        // The signature does not cover the signer's name, so a given key counts for more.
        let is_described = |did: &String| self.keys.is_empty() || did.starts_with("did:web:");
        self.prove_embedded(
            &signer.filter(is_described).unwrap_or(ANYONE.into()),
            signed,
            "the attestation",
        )
    }

    fn agreement_attestation(&mut self, value: &Value) -> Outcome {
        for (name, signatures) in Agreed::signatures(value)? {
            for signed in signatures {
                // The gate signs for its agent, and as the witness.
                self.signers.clear();
                self.prove_embedded(&name, signed, "the attestation")?;
            }
        }
        self.notes.dedup();
        self.notes
            .push("it binds only its parties; the record has the other side's signature".into());
        Ok(())
    }

    fn invitation(&mut self, message: &Value) -> Outcome {
        self.prove(&invitation::proof(message)?)?;
        self.check_expiry(message, "invitation_expires_at")
    }

    fn record(&mut self, record: &Value) -> Outcome {
        let (proofs, covers_terms) = a2cn::record::check(record)?;
        proofs.iter().try_for_each(|proof| self.prove(proof))?;
        self.notes.push(match covers_terms {
            true => "the signatures cover agreed_terms, but not the summary or the offer chain".into(),
            false => "in record version 0.1 the signatures do NOT cover agreed_terms; verify the offer too".into(),
        });
        Ok(())
    }

    /// An act does not say which version its session has.
    fn act(&mut self, message: &Value) -> Outcome {
        let read = |(rules, label): (a2cn::Version, &'static str)| {
            let proof = a2cn::Act::read_labelled(message, rules, label)?.proof()?;
            Ok::<_, String>((label, proof.ok_or("it is not signed")?))
        };
        let (version, proof) =
            read((V03, "0.3")).or_else(|_| read((V03, "0.2"))).or_else(|_| read((V02, "0.2")))?;
        self.notes.push(format!("it is a {} of wire version {version}", message["message_type"]));
        self.prove(&proof)?;
        self.check_expiry(message, "expires_at")
    }

    fn oap_message(&mut self, message: &Value) -> Outcome {
        self.prove(&oap::message_proof(message)?)?;
        self.check_expiry(message, "valid_until")
    }

    fn check_expiry(&self, value: &Value, name: &str) -> Outcome {
        match json::member::<Option<crate::atn::Time>>(value, name)? {
            Some(end) if self.now > end => {
                Err(format!("it expired at {}; --at sets the time to judge at", json!(end)))
            }
            _ => Ok(()),
        }
    }
}

/// The artifact in a line of the audit log. A file that is one itself is never taken for a line.
fn held_by_line(line: &Value) -> Option<&Value> {
    const ARTIFACTS: [&str; 5] = ["receipt", "record", "agreement", "attestation", "message"];
    const OTHERS: &str = "v seq prev time type state id summary with offer_hash api deal redacted by in_line publish";
    let is_known = |name: &String| {
        ARTIFACTS.contains(&&**name) || OTHERS.split(' ').any(|other| other == name)
    };
    let is_line = line["seq"].is_u64() && line.as_object()?.keys().all(is_known);
    let mut held = ARTIFACTS.iter().filter_map(|name| line.get(name));
    held.next().filter(|_| is_line && held.next().is_none())
}
