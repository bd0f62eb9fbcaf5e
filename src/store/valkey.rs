//! The shared store: Valkey or Redis, with every change made by one atomic script.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo, RedisResult, Script, TlsCertificates,
};
use tokio::sync::Mutex;

use super::backend::{Backend, Balance, Claim, Overwrite, Result, Unavailable};
use crate::atn::{Time, Usd};
use crate::decide::{Amount, Budget, Throttle};
use crate::jose;

/// Part of every key, so that a later format can live beside this one.
const FORMAT_VERSION: u32 = 1;
const MAX_IN_DOUBT: usize = 10_000;
const TIMEOUT: Duration = Duration::from_secs(2);

static ACCOUNTS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("accounts.lua")));
static LEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lease.lua")));

/// Reads the password again for each new connection, so that it can be rotated.
pub type Password = Box<dyn Fn() -> std::result::Result<String, String> + Send + Sync>;

pub struct Valkey {
    address: ConnectionInfo,
    password: Option<Password>,
    /// In PEM.
    roots: Vec<u8>,
    prefix: String,
    replica: String,
    connection: Mutex<Option<MultiplexedConnection>>,
    /// Claims whose answer never came. The server may have made them, or may yet.
    in_doubt: parking_lot::Mutex<Vec<Claim>>,
}

impl Valkey {
    /// Checks a `store.url`. Errors do not repeat it, in case it holds a password after all.
    pub fn address(url: &str) -> anyhow::Result<ConnectionInfo> {
        let address = url.into_connection_info().ok();
        let address = address.context("store.url is not a redis://, rediss:// or valkey:// URL")?;
        ensure!(
            address.redis_settings().password().is_none(),
            "store.url holds a password; name it with store.password: {{env: NAME}} instead"
        );
        ensure!(
            !matches!(address.addr(), ConnectionAddr::TcpTls { insecure: true, .. }),
            "store.url turns certificate checks off; add the server's CA to tls.extra_roots instead"
        );
        Ok(address)
    }

    /// Gates that give the same `namespace` are replicas of one another.
    pub fn new(
        address: ConnectionInfo,
        password: Option<Password>,
        roots: Vec<u8>,
        namespace: &str,
    ) -> Self {
        Self {
            address,
            password,
            roots,
            prefix: format!("atn-gate:{FORMAT_VERSION}:{{{namespace}}}:"),
            replica: jose::random_text(),
            connection: Mutex::default(),
            in_doubt: Default::default(),
        }
    }

    async fn connect(&self) -> Result<MultiplexedConnection> {
        let mut address = self.address.clone();
        if let Some(password) = &self.password {
            let settings = address.redis_settings().clone();
            address =
                address.set_redis_settings(settings.set_password(password().map_err(Unavailable)?));
        }
        let client = if matches!(address.addr(), ConnectionAddr::TcpTls { .. }) {
            let certificates =
                TlsCertificates { client_tls: None, root_cert: Some(self.roots.clone()) };
            Client::build_with_tls(address, certificates)?
        } else {
            Client::open(address)?
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        Ok(client.get_multiplexed_async_connection_with_config(&config).await?)
    }

    /// Runs one command. After a failure, the next one gets a new connection.
    async fn run<T, F>(&self, command: impl FnOnce(MultiplexedConnection) -> F) -> Result<T>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let connection = tokio::time::timeout(TIMEOUT, async {
            let mut slot = self.connection.lock().await;
            match &*slot {
                Some(connection) => Ok::<_, Unavailable>(connection.clone()),
                None => Ok(slot.insert(self.connect().await?).clone()),
            }
        });
        let connection =
            connection.await.map_err(|_| Unavailable("no connection in time".into()))??;
        let outcome = command(connection).await;
        // A lock that is taken means that a new connection is already on its way.
        if let (Err(_), Ok(mut slot)) = (&outcome, self.connection.try_lock()) {
            *slot = None;
        }
        Ok(outcome?)
    }

    async fn query<T: FromRedisValue>(&self, command: &redis::Cmd) -> Result<T> {
        self.run(|mut connection| async move { command.query_async(&mut connection).await }).await
    }

    fn key(&self, kind: &str, name: &str) -> String {
        format!("{}{kind}:{name}", self.prefix)
    }

    /// Calls `accounts.lua`, which documents the arguments.
    async fn accounts(
        &self,
        operation: &str,
        claim: &str,
        amount: Amount,
        budgets: &[Arc<Budget>],
        arguments: impl Fn(usize) -> [i64; 2],
    ) -> Result<(bool, Vec<Balance>)> {
        let mut script = ACCOUNTS.key(self.key("replicas", ""));
        script.arg(operation).arg(&self.replica).arg(format!("claim {claim}"));
        script.arg(amount.tokens).arg(amount.cost.0);
        for (at, budget) in budgets.iter().enumerate() {
            script.key(self.key("account", &budget.key));
            script.arg(budget.period.as_millis() as u64).arg(&arguments(at));
        }
        let numbers: Vec<i64> = self
            .run(|mut connection| async move { script.invoke_async(&mut connection).await })
            .await?;

        let amount = |tokens: i64, cost: i64| Amount {
            tokens: tokens.max(0) as u64,
            cost: Usd(cost.max(0) as u64),
        };
        let balance = |row: &[i64; 6]| Balance {
            started: Time::from_millis(row[0]),
            spent: amount(row[1], row[2]),
            held: amount(row[3], row[4]),
            closed: row[5] == 1,
        };
        match numbers.split_first() {
            Some((success, rows)) if rows.len() == budgets.len() * 6 => {
                Ok((*success == 1, rows.as_chunks().0.iter().map(balance).collect()))
            }
            _ => Err(Unavailable("the accounts script gave an unexpected reply".into())),
        }
    }
}

impl From<redis::RedisError> for Unavailable {
    fn from(error: redis::RedisError) -> Self {
        Self(error.to_string())
    }
}

#[async_trait]
impl Backend for Valkey {
    fn is_shared(&self) -> bool {
        true
    }

    async fn put(&self, key: &str, value: &str, until: Time, overwrite: Overwrite) -> Result<bool> {
        let life = until.since(Time::now()).as_millis().max(1) as u64;
        let mut set = redis::cmd("SET");
        set.arg(self.key("record", key)).arg(value).arg("PX").arg(life);
        set.arg((overwrite == Overwrite::No).then_some("NX"));
        Ok(self.query::<Option<String>>(&set).await?.is_some())
    }

    async fn get(&self, key: &str) -> Result<Option<String>> {
        self.query(redis::cmd("GET").arg(self.key("record", key))).await
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        self.query(redis::cmd("DEL").arg(self.key("record", key))).await
    }

    async fn balances(&self, budgets: &[Arc<Budget>]) -> Result<Vec<Balance>> {
        Ok(self.accounts("read", "", Amount::default(), budgets, |_| [0; 2]).await?.1)
    }

    async fn reserve(&self, claim: &Claim) -> Result<(bool, Vec<Balance>)> {
        let limits = |at: usize| {
            let limit = claim.budgets[at].enforced();
            [limit.tokens, limit.cost.map(|cost| cost.0)]
                .map(|limit| limit.map_or(-1, |count| count as i64))
        };
        let outcome =
            self.accounts("reserve", &claim.id, claim.amount, &claim.budgets, limits).await;
        let mut in_doubt = self.in_doubt.lock();
        // The earliest are the ones that were on the wire when the server stalled.
        if outcome.is_err() && in_doubt.len() < MAX_IN_DOUBT {
            in_doubt.push(claim.clone());
        }
        outcome
    }

    async fn settle(&self, claim: &Claim, started: &[Time], spent: Amount) -> Result<Vec<Balance>> {
        let period = |at: usize| [started[at].millis(), 0];
        Ok(self.accounts("settle", &claim.id, spent, &claim.budgets, period).await?.1)
    }

    async fn close(&self, budget: &Arc<Budget>, started: Time) -> Result<()> {
        let budgets = std::slice::from_ref(budget);
        self.accounts("close", "", Amount::default(), budgets, |_| [started.millis(), 0]).await?;
        Ok(())
    }

    async fn lease(
        &self,
        throttle: &Throttle,
    ) -> Result<Option<std::result::Result<u32, Duration>>> {
        let size = throttle.rate.count().get();
        let mut script = LEASE.key(self.key("rate", &throttle.key));
        script
            .arg(size)
            .arg(throttle.rate.unit().as_micros() as u64)
            .arg((size / 100).clamp(1, 32));
        let (granted, wait): (u32, u64) = self
            .run(|mut connection| async move { script.invoke_async(&mut connection).await })
            .await?;
        Ok(Some(if granted > 0 { Ok(granted) } else { Err(Duration::from_micros(wait)) }))
    }

    async fn maintain(&self, _: Time) -> Result<()> {
        self.accounts("heartbeat", "", Amount::default(), &[], |_| [0; 2]).await?;
        while let Some(claim) = { self.in_doubt.lock().pop() } {
            let voided =
                self.accounts("settle", &claim.id, Amount::default(), &claim.budgets, |_| [0; 2]);
            voided.await.inspect_err(|_| self.in_doubt.lock().push(claim.clone()))?;
        }
        Ok(())
    }
}
