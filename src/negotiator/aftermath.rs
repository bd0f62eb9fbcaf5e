//! The tools for what follows an A2CN deal: delivery, dispute, contract and signature.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::a2cn::Talks;
use super::courier::Courier;
use super::report::Outcome;
use super::talks::HOUR;
use crate::wire::commerce::a2cn::FollowUp;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Announce {
    session_id: String,
    /// Such as a tracking number
    reference: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Acknowledge {
    session_id: String,
    /// Whether the delivery is accepted. False puts the deal in dispute.
    accepted: bool,
    /// Whether only a part was delivered, and is accepted as the end of the matter
    #[serde(default)]
    partial: bool,
}

vocabulary! {
    Side {
        Buyer = "buyer",
        Seller = "seller",
    }
}

vocabulary! {
    Complaint {
        NonDelivery = "non_delivery",
        Quantity = "wrong_quantity",
        Quality = "quality",
        Payment = "payment_failure",
        Terms = "terms_violation",
        Other = "other",
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Dispute {
    session_id: String,
    dispute_type: Complaint,
    /// What is wrong
    description: String,
    /// Your side of the deal (default buyer)
    raised_by: Option<Side>,
}

vocabulary! {
    Workflow {
        Contract = "contract",
        Signature = "signature",
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Event {
    session_id: String,
    event: Workflow,
    /// For a contract: drafted, executed, amended or terminated. For a signature: pending,
    /// completed, declined or voided.
    status: String,
    /// The contract's or the envelope's id in your own system
    reference: Option<String>,
}

async fn send(talks: Talks<'_>, message: FollowUp) -> Outcome<Talks<'_>> {
    let (to, intent) = (talks.address(&format!("/{}", message.route)), message.members.clone());
    let compose = |now| Ok(talks.deal.compose_follow_up(message, now)?);
    talks.courier.post(&to, intent, HOUR, compose).await?;
    talks.reloaded().await
}

async fn report(talks: Talks<'_>, message: FollowUp) -> Outcome {
    let session = send(talks, message).await?.deal;
    Ok(
        json!({"session_id": session.table.id, "recorded": true, "fulfillment": session.fulfillment()}),
    )
}

fn notice(reference: Option<String>) -> FollowUp {
    let members = reference.map_or(json!({}), |text| json!({"delivery_reference": text}));
    FollowUp { route: "delivery-notice", members }
}

pub async fn announce(courier: &Courier<'_>, args: Announce) -> Outcome {
    report(Talks::current(courier, &args.session_id).await?, notice(args.reference)).await
}

pub async fn acknowledge(courier: &Courier<'_>, args: Acknowledge) -> Outcome {
    let mut talks = Talks::current(courier, &args.session_id).await?;
    // An acknowledgment names a notice, and A2CN has no way to read the one that a host gave itself.
    if !talks.deal.has_delivery_notice() {
        talks = send(talks, notice(None)).await?;
    }
    let mut members = json!({"accepted": args.accepted});
    if args.partial {
        members["partial_outcome"] = "partial_delivery".into();
    }
    report(talks, FollowUp { route: "delivery-acknowledged", members }).await
}

pub async fn dispute(courier: &Courier<'_>, args: Dispute) -> Outcome {
    let members = json!({
        "raised_by": args.raised_by.unwrap_or(Side::Buyer),
        "dispute_type": args.dispute_type,
        "description": args.description,
        "evidence_references": [],
    });
    let talks = Talks::current(courier, &args.session_id).await?;
    report(talks, FollowUp { route: "dispute-notice", members }).await
}

pub async fn event(courier: &Courier<'_>, args: Event) -> Outcome {
    let route = if args.event == Workflow::Contract { "contract-event" } else { "signature-event" };
    let members = json!({"status": args.status, "reference": args.reference});
    report(Talks::current(courier, &args.session_id).await?, FollowUp { route, members }).await
}
