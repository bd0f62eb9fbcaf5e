//! One request of a negotiation and its reply: each is read whole, and judged before it passes.

use super::negotiation::Negotiation;
use crate::atn::Time;
use crate::decide::{self, Code, Refusal};
use crate::gate::approval;
use crate::gate::context::RequestContext;
use crate::gate::forward::Forward;
use crate::jose::json;
use crate::net::Failure;
use crate::relay::Relayed;
use crate::store::{Delivery, LOCK_LIFE, Lock, MEMORY_OF_AGREED, Permit, Stake};
use crate::wire::Protocol;
use crate::wire::commerce::{Deal, Evidence, Findings, Reply, Violation};

/// A deal as it stands after one message, which has passed.
struct Judged {
    deal: Deal,
    found: Findings,
    /// The deal's stake before the message raised it.
    raised_from: Option<Option<Stake>>,
}

impl Negotiation<'_> {
    pub async fn send(
        &self,
        mut forward: Forward<'_>,
        ctx: &mut RequestContext<'_>,
        permit: &mut Permit<'_>,
    ) -> Result<Relayed, Failure> {
        let (request, mut lock) = (self.request, None);
        let sent = match &request.id {
            Some(id) => {
                let step = |deal: &mut Deal, found: &mut _| deal.request(request, found);
                Some(self.judge(ctx, id, &mut lock, !self.is_host, step).await?)
            }
            None => self.check_outside(ctx).await.map(|()| None)?,
        };

        forward.request.buffer_reply();
        let exchange = forward.send(ctx, permit);
        let relayed = tokio::time::timeout(LOCK_LIFE * 2 / 3, exchange).await;
        if let (Some(Judged { deal, raised_from: Some(old), .. }), Some(mandate), false) =
            (&sent, &self.gate.latest().policy.mandate, permit.is_committed())
        {
            self.gate.store.restore_stake(mandate, self.key(&deal.table().id), old.clone()).await?;
        }
        let relayed = relayed
            .map_err(|_| Failure::Upstream("the negotiation's host took over a minute".into()))?;
        let Some((status, body)) = relayed.buffered_reply()? else { return Ok(relayed) };

        let parsed = json::parse(&body);
        // An act that the host turns down uses nothing up.
        if let Some(sent) =
            sent.filter(|_| status.is_success() && request.is_confirmed_by(parsed.as_ref().ok()))
        {
            self.keep(sent).await?;
        }
        let body = match parsed {
            Err(why) if status.is_success() && !body.is_empty() => {
                return Err(of_reply(Violation::invalid(why).into()).into());
            }
            parsed => parsed.unwrap_or_default(),
        };
        let reply = Reply { is_success: status.is_success(), body: &body, is_ours: self.is_host };
        match &request.id {
            Some(id) => {
                let step = |deal: &mut Deal, found: &mut _| deal.reply(request, &reply, found);
                let judged = self.judge(ctx, id, &mut lock, self.is_host, step).await;
                self.keep(judged.map_err(|failure| match failure {
                    Failure::Refused(refusal) => of_reply(refusal).into(),
                    other => other,
                })?)
                .await?;
            }
            None => self.take_outside(ctx, &reply).await.map_err(of_reply)?,
        }
        Ok(relayed)
    }

    /// Shows one message to the deal, and holds what `is_leaving` to the mandate. The deal is
    /// locked from then on, except while a person is being asked.
    async fn judge(
        &self,
        ctx: &mut RequestContext<'_>,
        id: &str,
        lock: &mut Option<Lock>,
        is_leaving: bool,
        step: impl Fn(&mut Deal, &mut Findings) -> Result<(), Violation>,
    ) -> Result<Judged, Failure> {
        let (store, key, arrived) = (&self.gate.store, self.key(id), Time::now());
        loop {
            if lock.is_none() {
                *lock = Some(store.lock(&key.hex()).await?);
            }
            let mut deal = store.deal(key).await?.ok_or_else(|| {
                Refusal::from(Violation::new(
                    "SESSION_NOT_FOUND",
                    "the gate did not see this negotiation open",
                ))
            })?;
            let mut found = Findings::at(arrived);
            step(&mut deal, &mut found).map_err(Refusal::from)?;
            // The message may have been long in coming, and the mandate tightened meanwhile.
            let (table, policy) = (deal.table(), self.gate.latest().policy.clone());
            let (ours, theirs) = if self.is_host {
                (&table.host, &table.guest)
            } else {
                (&table.guest, &table.host)
            };
            let vouched = match (self.protocol, self.is_host) {
                // Here the guest names the host.
                (Protocol::Oap, false) => Some(""),
                _ => is_leaving.then_some(theirs.as_str()),
            };
            self.verify(ctx, &found.proofs, vouched).await?;
            if let Some(expires_at) = found.countersigned_expiry.filter(|_| is_leaving) {
                decide::check_countersignature(&policy, expires_at, arrived)?;
            }

            let mut priced = Vec::new();
            for commitment in &found.commitments {
                self.session
                    .map(|agreed| decide::check_in_session(agreed, commitment))
                    .transpose()?;
                // The agent chose its own name, so all that leaves counts, whatever name it bears.
                if is_leaving || commitment.party == *ours {
                    priced.push(self.price(ctx, &policy, commitment)?);
                }
            }
            if let Some((approval, cleared)) = self.first_unapproved(key, id, &priced).await? {
                *lock = None;
                let receipt = approval::wait_for(ctx, &approval, std::future::pending()).await?;
                // A host may show its act again and again, in other forms, long after it was made.
                let memory = if self.is_host { MEMORY_OF_AGREED } else { Default::default() };
                store.clear(cleared, receipt.expires_at + memory).await?;
                continue;
            }
            self.use_token(&found).await?;
            let mut raised_from = None;
            for item in &priced {
                let old = store.raise_stake(item.mandate, self.stake(key, item), false).await?;
                raised_from.get_or_insert(old);
                self.log().record_commitment(id, item.commitment, &item.mandate.spell(item.amount));
            }
            // Both sides have signed, whatever becomes of this message.
            if let Some(mandate) =
                policy.mandate.as_ref().filter(|_| table.is_agreed && !is_leaving)
            {
                store.settle_stake(mandate, key, table).await?;
            }
            return Ok(Judged { deal, found, raised_from });
        }
    }

    async fn keep(&self, Judged { deal, found, .. }: Judged) -> Result<(), Refusal> {
        let (store, table) = (&self.gate.store, deal.table());
        let is_new_record = found.evidence.iter().any(|found| matches!(found, Evidence::Record(_)));
        if let Deal::A2cn(session) = &deal
            && let Some(due) = session.delivery_due().filter(|_| is_new_record)
        {
            let (deal, counterpart) = (self.key(&table.id), self.counterpart.clone());
            store.change_deliveries(|all| all.push(Delivery { deal, counterpart, due })).await?;
        }
        store.save_deal(self.key(&table.id), &deal).await?;
        found.evidence.iter().for_each(|evidence| self.log().record(&table.id, evidence));
        match &self.gate.latest().policy.mandate {
            Some(mandate) => store.settle_stake(mandate, self.key(&table.id), table).await,
            None => Ok(()),
        }
    }
}

/// The request has been delivered, and was not malformed, whatever the reply is.
fn of_reply(refusal: Refusal) -> Refusal {
    let detail = format!("the host's reply is withheld: {}", refusal.detail);
    match refusal.code {
        Code::Malformed => Violation::new("INVALID_RESPONSE", detail).into(),
        _ => Refusal { detail, ..refusal },
    }
}
