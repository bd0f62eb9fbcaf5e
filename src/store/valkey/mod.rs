//! The shared store: Valkey or Redis, with every change made by one atomic script.

mod keys;
mod link;
mod servers;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use redis::{FromRedisValue, RedisResult, Script, ScriptInvocation};

use self::keys::Keys;
pub use self::keys::{Owner, tenant_keys};
use self::link::{Connection, Link, Password};
pub use self::servers::Servers;
use super::backend::{AFTERLIFE, Backend, Balance, Claim, LISTED, Overwrite, Result, Unavailable};
use crate::atn::{Time, Usd};
use crate::cache::Cache;
use crate::decide::{Amount, Budget, Throttle};
use crate::jose;

const MAX_IN_DOUBT: usize = 10_000;

static ACCOUNTS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("accounts.lua")));
static LEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lease.lua")));

pub struct Valkey {
    link: Link,
    keys: Keys,
    replica: String,
    /// Claims whose answer never came. The server may have made them, or may yet.
    in_doubt: parking_lot::Mutex<Vec<Claim>>,
    /// Each account as it last was, and on which connection. A failover may have lost some of that.
    seen: Cache<String, (usize, Balance)>,
}

impl Valkey {
    /// `roots` are in PEM.
    pub fn new(
        servers: Servers,
        password: Option<Password>,
        roots: Vec<u8>,
        owner: &Owner,
    ) -> Self {
        Self {
            link: Link::new(servers, password, roots),
            keys: Keys::of(owner),
            replica: jose::random_text(),
            in_doubt: Default::default(),
            seen: Cache::new(10_000),
        }
    }

    async fn query<T: FromRedisValue>(&self, command: &redis::Cmd) -> Result<T> {
        self.link
            .run(|mut connection| async move { command.query_async(&mut connection.inner).await })
            .await
    }

    /// Notes a record in the index until it expires, and drops those that have.
    async fn list(&self, index: &str, key: &str, until: Time) -> Result<()> {
        let mut pipe = redis::pipe();
        pipe.cmd("ZADD").arg(index).arg("GT").arg(until.millis()).arg(key);
        pipe.cmd("ZREMRANGEBYSCORE").arg(index).arg("-inf").arg(Time::now().millis());
        let pipe = &pipe;
        self.link
            .run(|mut connection| async move { pipe.exec_async(&mut connection.inner).await })
            .await
    }

    /// A call of `accounts.lua`, which documents the arguments.
    fn script(
        &self,
        operation: &str,
        claim: &str,
        amount: Amount,
        budgets: &[Arc<Budget>],
        arguments: impl Fn(usize) -> [i64; 2],
    ) -> ScriptInvocation<'static> {
        let mut script = ACCOUNTS.key(self.keys.key("replicas", ""));
        script.arg(operation).arg(&self.replica).arg(format!("claim {claim}"));
        script.arg(amount.tokens).arg(amount.cost.0);
        for (at, budget) in budgets.iter().enumerate() {
            script.key(self.keys.key("account", &budget.key));
            script.arg(budget.period.as_millis() as u64).arg(&arguments(at));
        }
        script.key(self.keys.key("replicas", &format!("claim {claim}")));
        script.arg(AFTERLIFE.as_millis() as u64).arg(Time::now().millis());
        script
    }

    /// Tells the server what was spent, of those accounts that were last seen on another connection.
    async fn restore(
        &self,
        connection: &mut Connection,
        budgets: &[Arc<Budget>],
    ) -> RedisResult<()> {
        for budget in budgets {
            if let Some((_, known)) =
                self.seen.get(&budget.key).filter(|(on, _)| *on != connection.number)
            {
                let period = |_| [known.started.millis(), known.closed.into()];
                let script =
                    self.script("restore", "", known.spent, std::slice::from_ref(budget), period);
                script.invoke_async::<()>(&mut connection.inner).await?;
            }
        }
        Ok(())
    }

    async fn accounts(
        &self,
        operation: &str,
        claim: &str,
        amount: Amount,
        budgets: &[Arc<Budget>],
        arguments: impl Fn(usize) -> [i64; 2],
    ) -> Result<(bool, Vec<Balance>)> {
        let script = &self.script(operation, claim, amount, budgets, arguments);
        let call = |mut connection: Connection| async move {
            self.restore(&mut connection, budgets).await?;
            Ok((connection.number, script.invoke_async(&mut connection.inner).await?))
        };
        let (on, numbers): (_, Vec<i64>) = self.link.run(call).await?;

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
                let balances: Vec<_> = rows.as_chunks().0.iter().map(balance).collect();
                for (budget, balance) in budgets.iter().zip(&balances) {
                    self.seen.insert(budget.key.clone(), (on, *balance));
                }
                Ok((*success == 1, balances))
            }
            _ => Err(Unavailable("the accounts script gave an unexpected reply".into())),
        }
    }
}

#[async_trait]
impl Backend for Valkey {
    fn is_shared(&self) -> bool {
        true
    }

    async fn put(&self, key: &str, value: &str, until: Time, overwrite: Overwrite) -> Result<bool> {
        if let Some(index) = self.keys.index().filter(|_| key.starts_with(LISTED)) {
            self.list(&index, key, until).await?;
        }
        let life = until.since(Time::now()).as_millis().max(1) as u64;
        let mut set = redis::cmd("SET");
        set.arg(self.keys.key("record", key)).arg(value).arg("PX").arg(life);
        set.arg((overwrite == Overwrite::No).then_some("NX"));
        Ok(self.query::<Option<String>>(&set).await?.is_some())
    }

    async fn get(&self, key: &str) -> Result<Option<String>> {
        self.query(redis::cmd("GET").arg(self.keys.key("record", key))).await
    }

    async fn listed_keys(&self) -> Result<Vec<String>> {
        if let Some(index) = self.keys.index() {
            return self.query(redis::cmd("ZRANGE").arg(index).arg(0).arg(-1)).await;
        }
        let (start, mut cursor, mut keys) = (self.keys.key("record", ""), 0u64, Vec::new());
        let literal: String = start
            .chars()
            .flat_map(|c| "*?[]\\".contains(c).then_some('\\').into_iter().chain([c]))
            .collect();
        // A scan names no key, so in a cluster it would not be sent on to the node that has ours.
        self.get("").await?;
        loop {
            let mut scan = redis::cmd("SCAN");
            scan.arg(cursor)
                .arg("MATCH")
                .arg(format!("{literal}{LISTED}*"))
                .arg("COUNT")
                .arg(10_000);
            let (next, found): (u64, Vec<String>) = self.query(&scan).await?;
            keys.extend(found.iter().filter_map(|key| Some(key.strip_prefix(&start)?.to_owned())));
            cursor = next;
            if cursor == 0 {
                return Ok(keys);
            }
        }
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        self.query(redis::cmd("DEL").arg(self.keys.key("record", key))).await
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
        let mut script = LEASE.key(self.keys.key("rate", &throttle.key));
        script
            .arg(size)
            .arg(throttle.rate.unit().as_micros() as u64)
            .arg((size / 100).clamp(1, 32))
            .arg(Time::now().millis());
        let script = &script;
        let (granted, wait): (u32, u64) = self
            .link
            .run(|mut connection| async move { script.invoke_async(&mut connection.inner).await })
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
