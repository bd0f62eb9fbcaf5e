//! `session_init` and `session_ack`.

use std::time::Duration;

use serde_json::Value;

use super::{Session, Version, token};
use crate::atn::Time;
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::{number, text};
use crate::wire::commerce::{Findings, Request, Table, Violation};

/// A session that asks for longer is followed for this long.
const LONGEST: u64 = 90 * 86_400;

fn version(message: &Value) -> Result<Version, Violation> {
    let stated = text(message, "protocol_version")?.parse();
    stated.map_err(|why| {
        Violation::new("PROTOCOL_VERSION_MISMATCH", format!("protocol_version: {why}"))
    })
}

pub(in crate::wire::commerce) fn check_outside(
    request: &Request,
    found: &mut Findings,
) -> Result<(), Violation> {
    if !request.opens() {
        return Ok(());
    }
    let init = &request.body;
    require!(
        init["message_type"] == "session_init",
        "WRONG_MESSAGE_TYPE",
        "expected a session_init"
    );
    version(init)?;
    let sender = token::check(request, None, found)?;
    require!(
        init["initiator"]["did"] == sender,
        "SENDER_DID_MISMATCH",
        "the token is not the initiator's"
    );
    Ok(())
}

impl Session {
    pub(in crate::wire::commerce) fn open(
        request: &Request,
        ack: &Value,
        now: Time,
    ) -> Result<Self, Violation> {
        let session = Self::new(&request.body, ack, now)?;
        require!(
            token::read(request)?.1["aud"] == session.table.host,
            "INVALID_JWT",
            "the responder is not the one that the token was for"
        );
        Ok(session)
    }

    pub fn new(init: &Value, ack: &Value, now: Time) -> Result<Self, Violation> {
        require!(
            ack["message_type"] == "session_ack",
            "WRONG_MESSAGE_TYPE",
            "expected a session_ack"
        );
        let version = version(init)?;
        require!(
            ack["protocol_version"] == version.as_str(),
            "PROTOCOL_VERSION_MISMATCH",
            "the session_init asked for {version}"
        );
        let (asked, accepted) = (&init["session_params"], &ack["session_params_accepted"]);
        for name in ["deal_type", "currency"] {
            require!(
                text(asked, name)? == text(accepted, name)?,
                "SESSION_PARAM_CHANGED",
                "the {name} has changed"
            );
        }
        require!(
            number(accepted, "max_rounds")? <= number(asked, "max_rounds")?,
            "SESSION_PARAM_CHANGED",
            "max_rounds may only be lowered"
        );
        let (guest, host) = (text(&init["initiator"], "did")?, text(&ack["responder"], "did")?);
        require!(guest != host, Violation::INVALID, "the two parties are one");
        let seconds = number(accepted, "session_timeout_seconds")?.min(LONGEST);
        Ok(Self {
            table: Table {
                id: text(ack, "session_id")?.into(),
                guest: guest.into(),
                host: host.into(),
                ..Table::default()
            },
            version,
            init: init.clone(),
            ack: ack.clone(),
            deadline: now + Duration::from_secs(seconds),
            round: 0,
            round_started: None,
            turn: guest.into(),
            acts: Vec::new(),
            offer_hashes: Vec::new(),
            first_offer_at: Value::Null,
            acceptance: None,
            is_recorded: false,
            reported: String::new(),
            paused_on: None,
            aftermath: Default::default(),
        })
    }
}
