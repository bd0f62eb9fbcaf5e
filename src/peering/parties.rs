//! Gathers a peer's artifacts, and what it takes to verify them.

use std::collections::HashMap;

use super::Peering;
use crate::atn::RejectCode::Untrusted;
use crate::atn::url::{Scheme, Url};
use crate::atn::{Chain, Fault, Issuers, Kind, Listing, PerKind, Source, Time, Trusted, covering};
use crate::jose::Jws;
use crate::jose::did::Purposes;

impl Peering {
    /// Verifies the artifacts that a message `named`, or without one, all that the listing has.
    pub(super) async fn verify_party(
        &self,
        listing: &Listing,
        named: Option<&PerKind<Source>>,
        demanded: &[Kind],
    ) -> Result<Trusted, Fault> {
        let is_shown = |kind| {
            named.map_or(!listing.sources[kind].is_empty(), |named| named[kind].expects().is_some())
        };
        let is_needed = |kind: &Kind| demanded.contains(kind) || !listing.may_omit.contains(kind);
        let missing: Vec<_> =
            Kind::ALL.into_iter().filter(is_needed).filter(|&kind| !is_shown(kind)).collect();
        if !missing.is_empty() {
            return Err(Fault::requiring(missing));
        }

        let unnamed = PerKind::from_fn(|_| Source::default());
        let named = named.unwrap_or(&unnamed);
        let obtain = async |kind| match is_shown(kind) {
            true => self.obtain(listing, kind, &named[kind]).await.map(Some),
            false => Ok(None),
        };
        let artifacts = PerKind(
            tokio::try_join!(
                obtain(Kind::Manifest),
                obtain(Kind::Delegation),
                obtain(Kind::Provenance)
            )?
            .into(),
        );
        let issuers = self.issuers(listing, artifacts[Kind::Delegation].as_ref()).await?;
        let mut trusted = Trusted::verify(listing, named, &artifacts, &issuers, Time::now())?;
        if let Some(demand) = &self.policy.trust[trusted.anchor].provenance {
            trusted.party.valid_until =
                demand.check(&trusted.party, Time::now()).map_err(Kind::Provenance.invalid())?;
        }
        self.check_standing(&trusted.party.revocations()).await?;
        for jws in artifacts.0.into_iter().flatten() {
            self.caches.artifacts.insert((listing.key.thumbprint(), jws.digest()), jws);
        }
        Ok(trusted)
    }

    pub(super) async fn obtain(
        &self,
        listing: &Listing,
        kind: Kind,
        named: &Source,
    ) -> Result<Jws, Fault> {
        let listed = &listing.sources[kind];
        if let Some(inline) = named.inline.as_ref().or(listed.inline.as_ref()) {
            return Ok(inline.clone());
        }
        if let Some(digest) = named.digest.or(listed.digest)
            && let Some(cached) = self.caches.artifacts.get(&(listing.key.thumbprint(), digest))
        {
            return Ok(cached);
        }
        let url = listed.url.as_ref().or(named.url.as_ref()).ok_or("it has no URL");
        let url: Url = url.map_err(kind.invalid())?.parse().map_err(kind.invalid())?;
        // Until a chain has reached a root, anyone at all may have written these URLs.
        let may_fetch = url.origin == *listing.agent.origin()
            || (listing.is_pinned() && covering(&self.policy.anchors, &url.origin).is_ok());
        if url.origin.scheme != Scheme::Https || !may_fetch {
            return Err(
                Untrusted.because(format!("the {kind} is at {}, which is not trusted", url.origin))
            );
        }
        let body = self.fetcher.get(&url).await.map_err(kind.invalid())?;
        Jws::parse(&body).map_err(kind.invalid())
    }

    /// Resolves `did:web` issuers from the root down, each only once what names it is verified.
    async fn issuers(&self, listing: &Listing, delegation: Option<&Jws>) -> Result<Issuers, Fault> {
        let links = delegation.map(|jws| listing.links(jws)).transpose()?.unwrap_or_default();
        let mut resolved = HashMap::new();
        loop {
            let issuers = Issuers::Resolved(resolved.clone());
            let Some(next) = Chain::next_to_resolve(&links, &issuers, Time::now()) else {
                return Ok(issuers);
            };
            let methods = self
                .documents
                .methods(next, Purposes::Delegating)
                .await
                .map_err(|why| Kind::Delegation.invalid()(format!("{next}: {why}")))?;
            resolved
                .insert(next.to_owned(), methods.into_iter().map(|method| method.key).collect());
        }
    }
}
