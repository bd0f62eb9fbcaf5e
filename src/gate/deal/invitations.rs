//! Follows an A2CN invitation from its sending to its answer, and to the session that names it.

use serde_json::{Value, json};

use super::negotiation::Negotiation;
use crate::decide::Refusal;
use crate::wire::Protocol;
use crate::wire::commerce::Findings;
use crate::wire::commerce::a2cn::invitation::{self, Invitation, Status};

impl Negotiation<'_> {
    /// The invitation that the request is about, if the gate has seen it.
    async fn known_invitation(&self) -> Result<Option<Invitation>, Refusal> {
        let id = self.request.invitation.as_deref().or(self.request.body["invitation_id"].as_str());
        match id.filter(|_| self.protocol == Protocol::A2cn) {
            Some(id) => Ok(self.gate.store.invitation(id).await?),
            None => Ok(None),
        }
    }

    pub(super) async fn check_invitation(&self, found: &mut Findings) -> Result<(), Refusal> {
        let (message, now) = (&self.request.body, found.now);
        match (&*self.request.endpoint, self.known_invitation().await?) {
            ("invitations", known) => {
                Invitation::read(message, &self.counterpart)?.check_sent(known.as_ref(), now)?;
                found.proofs.push(invitation::proof(message)?);
            }
            (invitation::ACCEPT, Some(known)) => known.check_answer(Status::Accepted, now)?,
            (invitation::DECLINE, Some(known)) => known.check_answer(Status::Declined, now)?,
            ("sessions", Some(known)) => known.check_opening(message, now)?,
            _ => {}
        }
        Ok(())
    }

    /// For a request that the host has taken.
    pub(super) async fn note_invitation(&self, reply: &Value) -> Result<(), Refusal> {
        let (endpoint, message) = (&*self.request.endpoint, &self.request.body);
        let (invitation, signed) = match self.known_invitation().await? {
            None if endpoint == "invitations" => {
                (Invitation::read(message, &self.counterpart)?, Some(message))
            }
            Some(mut known) if known.status == Status::Pending => {
                let is_invitee = !self.is_host && known.counterpart == self.counterpart;
                let status = match (endpoint, reply["status"].as_str().map(str::parse)) {
                    (invitation::ACCEPT, _) => Status::Accepted,
                    (invitation::DECLINE, _) => Status::Declined,
                    (invitation::STATUS, Some(Ok(told)))
                        if is_invitee && told != Status::Pending =>
                    {
                        told
                    }
                    _ => return Ok(()),
                };
                let is_signed = |shown: &&Value| shown["message_type"] == "invitation_acceptance";
                known.status = status;
                (known, [message, reply].into_iter().find(is_signed))
            }
            _ => return Ok(()),
        };
        self.gate.store.save_invitation(&invitation).await?;
        self.log().write(
            "invitation",
            &invitation.id,
            json!({"state": invitation.status, "message": signed}),
        );
        Ok(())
    }
}
