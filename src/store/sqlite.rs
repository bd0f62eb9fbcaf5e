//! The embedded store: one SQLite file in WAL mode.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use async_trait::async_trait;
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension, TransactionBehavior, params};

use super::backend::{AFTERLIFE, Backend, Balance, Claim, LISTED, Overwrite, Result, Unavailable};
use super::state_dir;
use crate::atn::{Time, Usd};
use crate::decide::{Amount, Budget};

/// "ATNG".
const APPLICATION_ID: i32 = 0x4154_4e47;
const FORMAT_VERSION: i32 = 1;

/// Times are milliseconds since 1970, and costs billionths of a dollar.
const TABLES: &str = "
    CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL, expires INTEGER NOT NULL) STRICT;
    CREATE INDEX records_by_expiry ON records (expires);
    CREATE TABLE accounts (
        key TEXT PRIMARY KEY,
        started INTEGER NOT NULL,
        ends INTEGER NOT NULL,
        spent_tokens INTEGER NOT NULL,
        spent_cost INTEGER NOT NULL,
        held_tokens INTEGER NOT NULL,
        held_cost INTEGER NOT NULL,
        closed INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;";

const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// Who else may use the file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Alone,
    /// Other runs, which draw on the same budgets and have no sessions.
    WithRuns,
}

pub struct Sqlite {
    connection: Mutex<Connection>,
    /// By the steady clock, so that a brief step of the wall clock deletes nothing that is still needed.
    next_sweep: Mutex<Instant>,
    sharing: Sharing,
    /// Held for as long as the gate runs.
    _lock: Option<File>,
}

impl From<rusqlite::Error> for Unavailable {
    fn from(error: rusqlite::Error) -> Self {
        Self(error.to_string())
    }
}

impl Sqlite {
    /// Opens the file, or makes it. One that is damaged or from a newer release is left as it is.
    pub fn open(path: &Path, sharing: Sharing) -> anyhow::Result<Self> {
        // One at a time, since each looks whether it is alone before it takes its share.
        let turn = (sharing == Sharing::WithRuns)
            .then(|| File::create(path.with_extension("opening")))
            .transpose()?;
        turn.as_ref().map(File::lock).transpose()?;
        let lock = File::create(path.with_extension("lock"))?;
        let is_alone = lock.try_lock().is_ok();
        let has_place = match sharing {
            Sharing::Alone => is_alone,
            Sharing::WithRuns => lock.try_lock_shared().is_ok(),
        };
        if !has_place {
            bail!(
                "another gate is using {}; give each its own state_dir, or share a `store`",
                path.display()
            );
        }
        if !path.try_exists()? {
            create(path).with_context(|| format!("cannot create {}", path.display()))?;
        }
        check(path)
            .with_context(|| format!("cannot use {}, which is left untouched", path.display()))?;

        let connection = Connection::open(path)?;
        if sharing == Sharing::Alone {
            // Each transaction can then do without file locks.
            connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
        }
        connection.pragma_update(None, "journal_mode", "WAL")?;
        // A commit survives a crash of the process, though not of the machine.
        connection.pragma_update(None, "synchronous", "NORMAL")?;
        // A checkpoint waits for the disk, and so does every call meanwhile.
        connection.pragma_update(None, "wal_autocheckpoint", 16_000)?;
        if is_alone {
            // Nobody knows what the calls that were in flight at a crash used, so they count in full.
            connection.execute(
                "UPDATE accounts SET spent_tokens = spent_tokens + held_tokens, held_tokens = 0,
                                 spent_cost = spent_cost + held_cost, held_cost = 0
             WHERE held_tokens > 0 OR held_cost > 0",
                [],
            )?;
            connection
                .execute("DELETE FROM records WHERE key GLOB ? || '*'", [super::lock::PREFIX])?;
        }
        Ok(Self {
            connection: Mutex::new(connection),
            next_sweep: Mutex::new(Instant::now() + SWEEP_EVERY),
            sharing,
            _lock: Some(lock),
        })
    }

    /// A store that lasts as long as the process.
    pub fn in_memory() -> anyhow::Result<Self> {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(TABLES)?;
        Ok(Self {
            connection: Mutex::new(connection),
            next_sweep: Mutex::new(Instant::now() + SWEEP_EVERY),
            sharing: Sharing::Alone,
            _lock: None,
        })
    }

    /// Reads accounts, lets `change` edit them and, if it says so, writes them: all in one step.
    fn update(
        &self,
        budgets: &[Arc<Budget>],
        change: impl FnOnce(&mut [Balance]) -> bool,
    ) -> Result<Vec<Balance>> {
        let mut connection = self.connection.lock();
        let now = Time::now();
        let step = |connection: &Connection| -> Result<_> {
            let balances = budgets.iter().map(|budget| read(connection, budget, now));
            let mut balances = balances.collect::<rusqlite::Result<Vec<_>>>()?;
            if change(&mut balances) {
                for (budget, balance) in budgets.iter().zip(&balances) {
                    write(connection, budget, balance)?;
                }
            }
            Ok(balances)
        };
        // One statement is a transaction of its own.
        if budgets.len() == 1 && self.sharing == Sharing::Alone {
            return step(&connection);
        }
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let balances = step(&transaction)?;
        transaction.commit()?;
        Ok(balances)
    }
}

/// The file appears whole or not at all, so an empty one can only mean damage.
fn create(path: &Path) -> anyhow::Result<()> {
    let draft = state_dir::draft_beside(path)?;
    let connection = Connection::open(draft.path())?;
    // Every reservation writes a whole page to the log.
    connection.pragma_update(None, "page_size", 1024)?;
    connection.pragma_update(None, "application_id", APPLICATION_ID)?;
    connection.pragma_update(None, "user_version", FORMAT_VERSION)?;
    connection.execute_batch(TABLES)?;
    drop(connection);
    draft.persist_noclobber(path)?;
    Ok(())
}

fn check(path: &Path) -> anyhow::Result<()> {
    const DAMAGED: &str =
        "it is damaged; restore a copy, or remove it to start with empty accounts";
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    let version = number("user_version").context(DAMAGED)?;
    ensure!(
        version <= FORMAT_VERSION,
        "it has format version {version}, from a newer atn-gate; this one reads {FORMAT_VERSION}"
    );
    ensure!(version > 0 && number("application_id")? == APPLICATION_ID, DAMAGED);
    let verdict = connection.pragma_query_value(None, "quick_check", |row| row.get::<_, String>(0));
    ensure!(verdict.context(DAMAGED)? == "ok", DAMAGED);
    connection.prepare("SELECT * FROM accounts, records").context(DAMAGED)?;
    Ok(())
}

fn read(connection: &Connection, budget: &Budget, now: Time) -> rusqlite::Result<Balance> {
    let mut select = connection.prepare_cached(
        "SELECT started, spent_tokens, spent_cost, held_tokens, held_cost, closed
         FROM accounts WHERE key = ?",
    )?;
    let stored = select.query_row([&budget.key], |row| {
        let number = |at| row.get(at).map(i64::unsigned_abs);
        let amount = |at| -> rusqlite::Result<_> {
            let (tokens, cost) = (number(at)?, Usd(number(at + 1)?));
            Ok(Amount { tokens, cost })
        };
        Ok(Balance {
            started: Time::from_millis(row.get(0)?),
            spent: amount(1)?,
            held: amount(3)?,
            closed: row.get(5)?,
        })
    });
    let current = stored.optional()?.filter(|balance| now < balance.started + budget.period);
    Ok(current.unwrap_or(Balance::unused(now)))
}

fn write(connection: &Connection, budget: &Budget, balance: &Balance) -> rusqlite::Result<usize> {
    // Half the range, so that spent and held still add up after a crash.
    let number = |value: u64| value.min(i64::MAX as u64 / 2) as i64;
    let mut replace =
        connection.prepare_cached("REPLACE INTO accounts VALUES (?,?,?,?,?,?,?,?)")?;
    replace.execute(params![
        budget.key,
        balance.started.millis(),
        (balance.started + budget.period).millis(),
        number(balance.spent.tokens),
        number(balance.spent.cost.0),
        number(balance.held.tokens),
        number(balance.held.cost.0),
        balance.closed,
    ])
}

#[async_trait]
impl Backend for Sqlite {
    fn is_shared(&self) -> bool {
        false
    }

    async fn put(&self, key: &str, value: &str, until: Time, overwrite: Overwrite) -> Result<bool> {
        let connection = self.connection.lock();
        let mut insert = connection.prepare_cached(
            "INSERT INTO records VALUES (?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET value = ?2, expires = ?3 WHERE ?4 OR expires <= ?5",
        )?;
        let (until, now) = (until.millis(), Time::now().millis());
        Ok(insert.execute(params![key, value, until, overwrite == Overwrite::Yes, now])? == 1)
    }

    async fn get(&self, key: &str) -> Result<Option<String>> {
        let connection = self.connection.lock();
        let mut select =
            connection.prepare_cached("SELECT value FROM records WHERE key = ? AND expires > ?")?;
        let value = select.query_row(params![key, Time::now().millis()], |row| row.get(0));
        Ok(value.optional()?)
    }

    async fn listed_keys(&self) -> Result<Vec<String>> {
        let connection = self.connection.lock();
        let mut select = connection.prepare("SELECT key FROM records WHERE key GLOB ? || '*'")?;
        Ok(select.query_map([LISTED], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    async fn remove(&self, key: &str) -> Result<bool> {
        let connection = self.connection.lock();
        let mut delete = connection.prepare_cached("DELETE FROM records WHERE key = ?")?;
        Ok(delete.execute([key])? == 1)
    }

    async fn balances(&self, budgets: &[Arc<Budget>]) -> Result<Vec<Balance>> {
        self.update(budgets, |_| false)
    }

    async fn reserve(&self, claim: &Claim) -> Result<(bool, Vec<Balance>)> {
        let mut outcome = (false, Vec::new());
        self.update(&claim.budgets, |balances| {
            let fits = (claim.budgets.iter().zip(&*balances))
                .all(|(budget, balance)| balance.room(budget.enforced()).holds(claim.amount));
            outcome = (fits, balances.to_vec());
            for balance in balances {
                balance.held = balance.held.plus(claim.amount);
            }
            fits
        })?;
        Ok(outcome)
    }

    async fn settle(&self, claim: &Claim, started: &[Time], spent: Amount) -> Result<Vec<Balance>> {
        self.update(&claim.budgets, |balances| {
            let periods = balances.iter_mut().zip(started);
            for (balance, _) in periods.filter(|(balance, started)| balance.started == **started) {
                balance.held = balance.held.minus(claim.amount);
                balance.spent = balance.spent.plus(spent);
            }
            true
        })
    }

    async fn close(&self, budget: &Arc<Budget>, started: Time) -> Result<()> {
        self.update(std::slice::from_ref(budget), |balances| {
            balances[0].closed = true;
            balances[0].started == started
        })?;
        Ok(())
    }

    async fn maintain(&self, now: Time) -> Result<()> {
        let mut next_sweep = self.next_sweep.lock();
        if Instant::now() >= *next_sweep {
            *next_sweep = Instant::now() + SWEEP_EVERY;
            let connection = self.connection.lock();
            connection.execute("DELETE FROM records WHERE expires <= ?", [now.millis()])?;
            connection.execute(
                "DELETE FROM accounts WHERE ends <= IIF(key GLOB 'session *', ?, ?)",
                [now.millis(), (now - AFTERLIFE).millis()],
            )?;
        }
        Ok(())
    }
}
