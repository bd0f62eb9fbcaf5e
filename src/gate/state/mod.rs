//! Everything that a request may need: what one policy gives, and what outlasts a reload.

mod guard;
mod held;
mod models;
mod old_streams;
mod queue;
mod running;
mod traces;

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use tokio_util::sync::CancellationToken;

pub use self::guard::InForceGuard;
pub use self::held::Held;
use self::held::HeldCalls;
use self::models::ModelMemory;
pub use self::old_streams::OldStream;
use self::old_streams::OldStreams;
use self::queue::SessionQueue;
use self::running::RunningTasks;
use self::traces::Traces;
use crate::atn::url::{Host, Origin};
use crate::atn::{Identity, Time};
use crate::cache::Cache;
use crate::decide::{Scope, Widening};
use crate::evidence::Journal;
use crate::jose::{PrivateKey, PublicKey};
use crate::net::{Dialer, Fetcher, Shares};
use crate::peering::{DnsResolver, Documents, OutboundSessions, Peering};
use crate::policy::Policy;
use crate::store::{InForce, Snapshot, Store};
use crate::wire::commerce::Signer;
use crate::wire::rpc::oauth;

/// The part of a gate that lasts as long as its process.
pub struct Core {
    pub store: Arc<Store>,
    pub journal: Journal,
    pub shares: Shares,
    /// The agent's.
    pub key: PublicKey,
    /// Signs Concordia's attestations, which take Ed25519 alone.
    pub(super) attestation_key: PrivateKey,
    pub opened: Arc<OutboundSessions>,
    pub in_force: Arc<InForce>,
    pub held: HeldCalls<Gate>,
    pub(super) queue: SessionQueue,
    pub(super) traces: Arc<Traces>,
    pub running: Arc<RunningTasks>,
    pub(super) models: ModelMemory,
    pub(super) old_streams: OldStreams,
    /// By URL, the steps that MCP servers have named for logging in to them.
    pub(super) logins: OnceLock<Cache<String, (Origin, oauth::Step)>>,
    /// Why the policy in the files is not the one in force, if it is not.
    pub reload_error: ArcSwapOption<String>,
    latest: ArcSwapOption<Gate>,
}

/// A policy, with all that had to be read for it.
pub struct Config {
    pub policy: Arc<Policy>,
    pub dialer: Arc<Dialer>,
    pub fetcher: Arc<Fetcher>,
    pub identity: Option<Identity>,
    pub signer: Option<Arc<Signer>>,
    pub resolver: Option<DnsResolver>,
    pub inbound_tls: Option<Arc<ServerConfig>>,
    /// When its certificate and its delegation expire.
    pub expiries: Vec<(&'static str, Time)>,
}

/// The gate under one policy. A request keeps the one that it began under.
pub struct Gate {
    core: Arc<Core>,
    pub policy: Arc<Policy>,
    pub loaded_at: Time,
    pub dialer: Arc<Dialer>,
    pub(super) documents: Arc<Documents>,
    /// `mandate.key`.
    pub signer: Option<Arc<Signer>>,
    /// `None` for an agent without an id, which has no peers.
    pub(super) peering: Option<Arc<Peering>>,
    pub inbound_tls: Option<Arc<ServerConfig>>,
    /// When its certificate and its delegation expire.
    pub expiries: Vec<(&'static str, Time)>,
    pub(super) replaced: CancellationToken,
    /// If there are any, this gate is for one call, which the owner has allowed them.
    pub(super) exceptions: Vec<Widening>,
}

impl Deref for Gate {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.core
    }
}

impl Core {
    pub async fn start(
        config: Config,
        store: Arc<Store>,
        journal: Journal,
        shares: Shares,
        (key, attestation_key): (PublicKey, PrivateKey),
    ) -> Arc<Self> {
        let core = Arc::new(Self {
            store,
            journal,
            shares,
            key,
            attestation_key,
            opened: Arc::default(),
            in_force: Arc::default(),
            held: Default::default(),
            queue: Default::default(),
            traces: Default::default(),
            running: Default::default(),
            models: Default::default(),
            old_streams: Default::default(),
            logins: Default::default(),
            reload_error: Default::default(),
            latest: Default::default(),
        });
        core.install(config).await;
        core
    }

    /// Puts a policy in force for every request from now on, and for the streams that are open.
    pub async fn install(self: &Arc<Self>, config: Config) {
        let Config { policy, dialer, fetcher, identity, signer, resolver, inbound_tls, expiries } =
            config;
        self.shares.divide_among(policy.calling_entries());
        let documents = Documents::new(policy.clone(), fetcher.clone());
        let peering = identity.map(|identity| {
            let lasting = (self.store.clone(), self.journal.clone(), self.opened.clone());
            Peering::new(policy.clone(), lasting, fetcher, documents.clone(), identity, resolver)
        });
        peering.iter().for_each(Peering::prewarm);
        let gate = Gate {
            core: self.clone(),
            policy: policy.clone(),
            loaded_at: Time::now(),
            dialer,
            documents,
            signer,
            peering,
            inbound_tls,
            expiries,
            replaced: CancellationToken::new(),
            exceptions: Vec::new(),
        };
        if let Some(old) = self.latest.swap(Some(Arc::new(gate))) {
            old.replaced.cancel();
            self.in_force.announce();
        }
        self.store.end_sessions_void_under(&policy).await;
    }

    pub fn latest(&self) -> Arc<Gate> {
        self.latest.load_full().expect("a core starts with a policy")
    }
}

impl Gate {
    /// A gate for one call, under a policy that has these `exceptions`.
    pub fn excepting(&self, config: Config, exceptions: Vec<Widening>) -> Arc<Self> {
        Arc::new(Self {
            core: self.core.clone(),
            policy: config.policy,
            loaded_at: Time::now(),
            dialer: config.dialer,
            documents: self.documents.clone(),
            signer: self.signer.clone(),
            peering: self.peering.clone(),
            inbound_tls: None,
            expiries: Vec::new(),
            replaced: CancellationToken::new(),
            exceptions,
        })
    }

    /// Whether the gate itself answers for this host, with the tools of `mandate.key`.
    pub fn is_own(&self, host: &Host) -> bool {
        self.signer.is_some() && matches!(host, Host::Name(name) if &**name == "atn-gate.internal")
    }

    /// A run's policy is only ever widened, so none replaces one with exceptions.
    pub(super) fn is_latest(&self) -> bool {
        !self.exceptions.is_empty()
            || self.latest.load().as_deref().is_some_and(|latest| std::ptr::eq(latest, self))
    }

    pub(super) fn scope<'a>(&'a self, snapshot: &'a Snapshot) -> Scope<'a> {
        Scope { policy: &self.policy, in_force: &snapshot.grants }
    }
}
