//! The tools for inviting a party to an A2CN session.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::courier::{Address, Courier};
use super::declared::{declared_mandate, own_name, session_params};
use super::discovery::{Host, find_host};
use super::report::{Fault, Outcome, is_plain_id};
use super::talks::HOUR;
use crate::jose::Embedded;
use crate::wire::Protocol::A2cn;
use crate::wire::commerce::a2cn::invitation::Status;
use crate::wire::commerce::{new_id, pick};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Invite {
    /// The other party's URL
    endpoint: String,
    deal_type: String,
    /// What you would like to negotiate. It binds nobody.
    description: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ask {
    /// The URL that the invitation went to
    endpoint: String,
    invitation_id: String,
}

fn report(id: &str, status: Status) -> Value {
    let next = match status {
        Status::Pending => "Call a2cn_get_invitation later to see whether it is accepted.",
        Status::Accepted => "Call a2cn_start_session with this invitation_id.",
        Status::Declined | Status::Expired => "No session can follow this invitation.",
    };
    json!({"invitation_id": id, "status": status, "next": next})
}

pub async fn invite(courier: &Courier<'_>, args: Invite) -> Outcome {
    let Host { base, version, .. } = find_host(courier, &args.endpoint).await?;
    let to = Address { protocol: A2cn, url: format!("{base}/invitations"), audience: None };
    courier.check_deal_type(&to, &args.deal_type)?;
    let compose = |now| {
        let (id, signer) = (new_id(), courier.signer);
        let mandate = declared_mandate(courier, &args.deal_type, now);
        let mut invitation = json!({
            "message_type": "session_invitation",
            "invitation_id": id,
            "a2cn_version": version,
            "inviter_did": signer.did,
            "inviter_endpoint": own_name(courier),
            "inviter_discovery_url": own_name(courier),
            "inviter_verification_method": signer.method,
            "proposed_deal_type": args.deal_type,
            "proposed_session_params": session_params(courier, None),
            "proposed_terms_summary": {"description": args.description, "currency": courier.mandate.currency},
            "inviter_mandate_summary": pick(&mandate, &["mandate_type", "authorized_deal_types"]),
            "invitation_expires_at": (now + HOUR * 24).whole_seconds(),
            // The gate hosts nothing, so the invitee answers on its own server.
            "accept_endpoint": format!("{base}/invitations/{id}/accept"),
            "decline_endpoint": format!("{base}/invitations/{id}/decline"),
        });
        invitation["invitation_signature"] = Embedded::der_value(&signer.key, &invitation).into();
        Ok(invitation)
    };
    let answer =
        courier.post(&to, json!([args.deal_type, args.description]), HOUR, compose).await?;
    Ok(report(answer.sent["invitation_id"].as_str().unwrap_or_default(), Status::Pending))
}

pub async fn status(courier: &Courier<'_>, Ask { endpoint, invitation_id: id }: Ask) -> Outcome {
    let unknown = || Fault::Usage(format!("the gate has sent no invitation {id:?}"));
    let store = &courier.gate.store;
    store.invitation(&id).await?.filter(|_| is_plain_id(&id)).ok_or_else(unknown)?;
    let base = find_host(courier, &endpoint).await?.base;
    courier
        .get(&Address { protocol: A2cn, url: format!("{base}/invitations/{id}"), audience: None })
        .await?;
    Ok(report(&id, store.invitation(&id).await?.ok_or_else(unknown)?.status))
}
