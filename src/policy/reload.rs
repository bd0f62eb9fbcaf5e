//! What a change of policy means for a running gate and for its sessions.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{Peer, Policy, TrustFile};
use crate::atn::handshake::Agreement;
use crate::jose::{Digest, json};

/// The parts of a policy that one session rests on. It outlives any change to the others.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Basis {
    digest: Digest,
    /// The place of its trust entry among those for the peer's origin.
    rank: usize,
}

impl Policy {
    fn entries_for<'a>(
        &'a self,
        agreement: &'a Agreement,
    ) -> impl Iterator<Item = (usize, &'a TrustFile)> {
        self.trust
            .iter()
            .enumerate()
            .filter(|(_, entry)| entry.origin.spans(agreement.peer.origin()))
    }

    /// `anchor` is the position of the trust entry that let the peer in.
    pub fn basis(&self, agreement: &Agreement, anchor: usize) -> Basis {
        let (positions, entries): (Vec<_>, Vec<_>) = self.entries_for(agreement).unzip();
        let declared: Vec<_> = agreement
            .capabilities
            .iter()
            .map(|capability| self.declared.serves(&capability.id))
            .collect();
        let refusals = &self.declared.manifest.refusals;
        let all = (&self.agent.id, self.identity, self.max_session, entries, declared, refusals);
        let rank = positions.partition_point(|&position| position < anchor);
        let ids = agreement.capabilities.iter().map(|capability| capability.id.as_str());
        Basis { digest: self.with_categories(json::canonical(&all), ids), rank }
    }

    /// The position that a session's trust entry has now, if the session still stands.
    pub fn anchor_for(&self, agreement: &Agreement, basis: Basis) -> Option<usize> {
        let (anchor, _) = self.entries_for(agreement).nth(basis.rank)?;
        (self.basis(agreement, anchor).digest == basis.digest).then_some(anchor)
    }

    /// The same for the sessions that this agent opens with a peer.
    pub fn basis_towards(&self, peer: &Peer) -> Digest {
        let concerns =
            |entry: &&TrustFile| peer.id.as_ref().is_none_or(|id| entry.origin.spans(id.origin()));
        let entries: Vec<_> = self.trust.iter().filter(concerns).collect();
        let manifest = &self.declared.manifest;
        let declared: Vec<_> = peer.request.iter().map(|id| manifest.capability(id).ok()).collect();
        let routes = peer.routes.as_ref().map(|routes| routes.published());
        let asked = (
            &peer.name,
            &peer.domain,
            &peer.base,
            peer.disclose,
            peer.duration,
            &peer.purpose,
            routes,
        );
        let ours = (&self.agent.id, self.identity, self.max_session, &manifest.refusals);
        let all = json::canonical(&(asked, ours, entries, declared));
        self.with_categories(all, peer.request.iter().map(String::as_str))
    }

    fn with_categories<'a>(
        &self,
        mut terms: Vec<u8>,
        ids: impl Iterator<Item = &'a str>,
    ) -> Digest {
        let categories = ids.flat_map(|id| self.declared.manifest.categories(id));
        terms.extend(categories.flat_map(|name| json::canonical(&name)));
        Digest::of(terms)
    }

    /// The private keys that the policy names, which its agent must not read.
    pub fn key_files(&self) -> impl Iterator<Item = PathBuf> {
        let tls = self.tls.key.iter().map(|path| self.folder.join(path));
        tls.chain(self.agent.key.clone()).chain(self.negotiating_key())
    }

    pub fn negotiating_key(&self) -> Option<PathBuf> {
        Some(self.folder.join(self.mandate.as_ref()?.key.as_ref()?))
    }

    /// The first key that differs from `running`'s and takes effect only at a start.
    pub fn needs_restart_from(&self, running: &Self) -> Option<&'static str> {
        let keys = [
            ("listen", self.listen == running.listen),
            ("limits", self.limits == running.limits),
            ("state_dir", self.state_dir == running.state_dir),
            ("store", self.store == running.store),
            ("audit", self.audit == running.audit),
            ("transparency", self.transparency == running.transparency),
            ("agent.id", self.agent.id == running.agent.id),
            ("agent.upstream", self.agent.upstream.is_some() == running.agent.upstream.is_some()),
        ];
        keys.into_iter().find(|(_, is_same)| !is_same).map(|(key, _)| key)
    }

    /// The files that are read once for each policy, and hold no secret.
    pub fn public_files(&self) -> impl Iterator<Item = PathBuf> {
        let (tls, pinned) = (&self.tls, self.trust.iter().filter_map(|entry| entry.ca.as_deref()));
        let pinned = pinned.filter(|ca| !ca.contains("-----BEGIN"));
        let named = (tls.extra_roots.iter().chain(&tls.cert).chain(&tls.client_ca))
            .chain(&self.dns.trust_anchors)
            .chain(&self.included);
        let named = named.map(PathBuf::as_path).chain(pinned.map(Path::new));
        named.map(|path| self.folder.join(path)).chain(self.agent.delegation.clone())
    }
}
