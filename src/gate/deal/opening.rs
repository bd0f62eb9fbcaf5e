//! The requests that belong to no deal yet: discovery, and the one that opens it.

use serde_json::Value;

use super::negotiation::Negotiation;
use crate::atn::Time;
use crate::decide::{Refusal, Source, Throttle};
use crate::gate::context::RequestContext;
use crate::wire::Protocol;
use crate::wire::commerce::a2cn::invitation;
use crate::wire::commerce::oap::Bounds;
use crate::wire::commerce::{Deal, Findings, OAP_MANIFEST, Reply, Violation, holds_commitment};

impl Negotiation<'_> {
    pub(super) async fn check_outside(&self, ctx: &mut RequestContext<'_>) -> Result<(), Refusal> {
        let (request, mut found) = (self.request, Findings::at(Time::now()));
        self.check_binds_nobody(&request.body, &mut found)?;
        Deal::check_outside(self.protocol, request, &mut found)?;
        self.check_invitation(&mut found).await?;
        self.verify(ctx, &found.proofs, (!self.is_host).then_some("")).await?;
        self.use_token(&found).await?;
        if request.opens() {
            self.bounds().await?.check_supported()?;
        }
        if request.opens() || request.endpoint == "invitations" {
            let name = format!("the rate of new negotiations with {}", self.counterpart);
            let rate = "10000/day".parse().expect("a valid rate");
            self.gate.store.throttle(&Throttle::new(name, &rate, Source::Standing)).await?;
        }
        Ok(())
    }

    pub(super) async fn take_outside(
        &self,
        ctx: &mut RequestContext<'_>,
        reply: &Reply<'_>,
    ) -> Result<(), Refusal> {
        let (store, mut found) = (&self.gate.store, Findings::at(Time::now()));
        self.check_binds_nobody(reply.body, &mut found)?;
        self.verify(ctx, &found.proofs, self.is_host.then_some("")).await?;
        if !reply.is_success {
            return Ok(());
        }
        if self.request.endpoint == OAP_MANIFEST {
            return Ok(store.save_manifest(self.host(), &Bounds::of_manifest(reply.body)).await?);
        }
        if !self.request.opens() {
            return self.note_invitation(reply.body).await;
        }
        let deal =
            Deal::open(self.protocol, self.request, reply.body, self.bounds().await?, found.now)?;
        let key = self.key(&deal.table().id);
        let _lock = store.lock(&key.hex()).await?;
        // An opening that is answered twice must not wipe out what has been committed since.
        if store.deal(key).await?.is_none() {
            store.save_deal(key, &deal).await?;
        }
        if let Some(outcome) = &ctx.outcome {
            outcome.deal.get_or_init(|| key);
        }
        Ok(())
    }

    /// Whose manifest applies.
    fn host(&self) -> &str {
        if self.is_host { "" } else { &self.counterpart }
    }

    async fn bounds(&self) -> Result<Bounds, Refusal> {
        if self.protocol != Protocol::Oap {
            return Ok(Bounds::default());
        }
        let mut bounds = self.gate.store.manifest(self.host()).await?;
        let own = self.gate.policy.mandate.iter().flat_map(|mandate| &mandate.oap.obligations);
        bounds.obligations.extend(own.cloned());
        Ok(bounds)
    }

    /// An invitation's acceptance has a signature under the same name as an offer's. It must verify
    /// as what it claims to be.
    fn check_binds_nobody(&self, message: &Value, found: &mut Findings) -> Result<(), Violation> {
        let id = self.request.invitation.as_deref();
        let acceptance = id.map(|id| invitation::acceptance_in(message, id)).transpose()?;
        let (proof, rest) = acceptance.flatten().unzip();
        found.proofs.extend(proof);
        match holds_commitment(rest.as_ref().unwrap_or(message)) {
            true => Err(Violation::invalid(
                "it holds an offer or an acceptance outside any negotiation",
            )),
            false => Ok(()),
        }
    }
}
