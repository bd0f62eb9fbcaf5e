//! The list of tools: each one's name, arguments, code and description.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::Deserialize;
use serde_json::{Value, json};

use super::courier::Courier;
use super::report::{Fault, Outcome};
use super::{a2cn, aftermath, discovery, invitations, oap};
use crate::atn::Time;
use crate::jose::json;
use crate::wire::commerce::Deal;

macro_rules! tools {
    ($($name:ident($arguments:ty) => $run:path, $description:literal;)+) => {
        pub fn list() -> Vec<Value> {
            vec![$(json!({"name": stringify!($name), "description": $description, "inputSchema": schema::<$arguments>()})),+]
        }

        /// `None` if there is no such tool.
        pub async fn call(courier: &Courier<'_>, name: &str, arguments: &Value) -> Option<Outcome> {
            Some(match name {
                $(stringify!($name) => match json::read::<$arguments>(arguments) {
                    Ok(arguments) => Box::pin($run(courier, arguments)).await,
                    Err(why) => Err(Fault::Usage(why.to_string())),
                },)+
                _ => return None,
            })
        }
    };
}

tools! {
    a2cn_discover_agent(discovery::Endpoint) => discovery::discover,
        "Find out who is at a URL and which types of deal it negotiates over A2CN.";
    a2cn_start_session(a2cn::Start) => a2cn::start,
        "Open an A2CN negotiation. You then make the first offer.";
    a2cn_send_offer(a2cn::Propose) => a2cn::offer,
        "Make an offer, or counter the other party's. If they accept it, your owner is bound.";
    a2cn_get_session(a2cn::Read) => a2cn::read,
        "Read what is waiting: whose turn it is, and the latest offer.";
    a2cn_accept_offer(a2cn::Accept) => a2cn::accept,
        "Accept the other party's latest offer. This binds your owner.";
    a2cn_reject_offer(a2cn::Reject) => a2cn::reject,
        "Turn down the other party's latest offer. It is then still your turn, to offer or withdraw.";
    a2cn_withdraw(a2cn::Named) => a2cn::withdraw,
        "End the negotiation without a deal.";
    a2cn_get_transaction_record(a2cn::Named) => a2cn::record,
        "Fetch and verify the record of a deal that has been made.";
    a2cn_announce_delivery(aftermath::Announce) => aftermath::announce,
        "As the seller, report that you have delivered.";
    a2cn_acknowledge_delivery(aftermath::Acknowledge) => aftermath::acknowledge,
        "As the buyer, report that a delivery has arrived, and whether you accept it.";
    a2cn_dispute_delivery(aftermath::Dispute) => aftermath::dispute,
        "Raise a dispute over a deal, such as for a missing or faulty delivery.";
    a2cn_report_event(aftermath::Event) => aftermath::event,
        "Report what has become of a deal's contract, or of its signing.";
    a2cn_send_invitation(invitations::Invite) => invitations::invite,
        "Invite a party to negotiate, if it wants an invitation before a session.";
    a2cn_get_invitation(invitations::Ask) => invitations::status,
        "See whether an invitation has been accepted.";
    oap_discover_agent(discovery::Endpoint) => oap::discover,
        "Find out who is at a URL and what it negotiates over OAP.";
    oap_open_negotiation(oap::Open) => oap::open,
        "Open an OAP negotiation.";
    oap_send_proposal(oap::Propose) => oap::propose,
        "Make a proposal, or counter the other party's. If they accept it, your owner is bound.";
    oap_get_negotiation(oap::Read) => oap::read,
        "Read what is waiting: whose turn it is, and the latest proposal.";
    oap_accept_proposal(oap::Answer) => oap::accept,
        "Accept the other party's latest proposal. This binds your owner.";
    oap_reject_proposal(oap::Answer) => oap::reject,
        "Turn down the other party's latest proposal, which ends the negotiation.";
    oap_withdraw(oap::Named) => oap::withdraw,
        "End the negotiation without a deal.";
    oap_get_agreement(oap::Named) => oap::agreement,
        "Fetch the Agreement of a deal that has been made, signing it if only the other party has.";
    list_negotiations(Nothing) => recent,
        "List your latest negotiations, such as after a restart, as they stood when last read.";
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Nothing {}

async fn recent(courier: &Courier<'_>, _: Nothing) -> Outcome {
    let mut listed = Vec::new();
    for engagement in courier.gate.store.recent_engagements().await? {
        let (member, stage) = match courier.gate.store.deal(engagement.deal).await? {
            Some(Deal::A2cn(session)) => ("session_id", session.stage(Time::now())),
            Some(Deal::Oap(negotiation)) => ("negotiation_id", negotiation.stage(Time::now())),
            None => continue,
        };
        let origin = engagement.base.parse::<crate::atn::url::Url>().ok().map(|url| url.origin);
        listed.push(json!({"protocol": engagement.protocol, member: engagement.id, "with": origin, "state": stage}));
    }
    Ok(json!({"negotiations": listed}))
}

/// A schema in the plain form that every model's API takes: no references, and no `null`.
fn schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let mut schema = json::without(
        &settings.into_generator().into_root_schema_for::<T>().to_value(),
        &["$schema", "title"],
    );
    if schema["properties"].is_null() {
        schema["properties"] = json!({});
    }
    for property in
        schema["properties"].as_object_mut().into_iter().flat_map(|all| all.values_mut())
    {
        let only = property["anyOf"].get(0).unwrap_or(property);
        let mut plain = json!({"type": only["type"].get(0).unwrap_or(&only["type"])});
        if let Some(words) = only["enum"].as_array() {
            let words: Vec<_> = words.iter().filter(|word| word.is_string()).collect();
            plain = json!({"type": "string", "enum": words});
        }
        if plain["type"] == "object" {
            plain["additionalProperties"] = true.into();
        }
        if let Some(text) = property["description"].as_str() {
            plain["description"] = text.replace('\n', " ").into();
        }
        *property = plain;
    }
    schema
}
