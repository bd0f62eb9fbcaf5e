//! The one connection to the server that has our keys. They share a hash tag, and so a node.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, RedisConnectionInfo, RedisError,
    RedisResult, TlsCertificates,
};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::servers::Servers;
use crate::store::backend::{Result, Unavailable};

const TIMEOUT: Duration = Duration::from_secs(2);

/// Reads the password again for each new connection, so that it can be rotated.
pub type Password = Box<dyn Fn() -> std::result::Result<String, String> + Send + Sync>;

#[derive(Clone)]
pub struct Connection {
    pub inner: MultiplexedConnection,
    /// Tells it from earlier ones, which may have led to a server that knew more.
    pub number: usize,
}

pub struct Link {
    servers: Servers,
    password: Option<Password>,
    /// In PEM.
    roots: Vec<u8>,
    current: Mutex<Option<Connection>>,
    attempts: AtomicUsize,
    /// Where a node of a cluster has just said that our keys are.
    moved_to: parking_lot::Mutex<Option<ConnectionInfo>>,
}

impl From<RedisError> for Unavailable {
    fn from(error: RedisError) -> Self {
        Self(error.to_string())
    }
}

impl Link {
    pub fn new(servers: Servers, password: Option<Password>, roots: Vec<u8>) -> Self {
        let (current, attempts, moved_to) = Default::default();
        Self { servers, password, roots, current, attempts, moved_to }
    }

    /// Runs one command. After a failure, the next one gets a new connection.
    pub async fn run<T, F>(&self, command: impl Fn(Connection) -> F) -> Result<T>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let mut redirects = 0..2;
        loop {
            let connection = timeout(TIMEOUT, self.connection()).await;
            let connection =
                connection.map_err(|_| Unavailable("no connection in time".into()))??;
            let (number, error) = match (connection.number, command(connection).await) {
                (_, Ok(answer)) => return Ok(answer),
                (number, Err(error)) => (number, error),
            };
            let moved_to = self.new_place(&error).filter(|_| redirects.next().is_some());
            let is_moved = moved_to.is_some();
            // A lock that is taken means that a new connection is already on its way.
            if let Ok(mut current) = self.current.try_lock()
                && current.take_if(|current| current.number == number).is_some()
            {
                *self.moved_to.lock() = moved_to;
            }
            if !is_moved {
                return Err(error.into());
            }
        }
    }

    fn new_place(&self, error: &RedisError) -> Option<ConnectionInfo> {
        let (node, _) = error.redirect_node().filter(|_| error.code() == Some("MOVED"))?;
        let (host, port) = node.rsplit_once(':')?;
        Some(self.servers.at(host.trim_matches(['[', ']']), port.parse().ok()?))
    }

    async fn connection(&self) -> Result<Connection> {
        let mut current = self.current.lock().await;
        if let Some(connection) = &*current {
            return Ok(connection.clone());
        }
        let (listed, moved_to) = (&self.servers.addresses, self.moved_to.lock().take());
        let mut outcome = Err(Unavailable("store.url names no server".into()));
        for _ in listed {
            // One that hangs until our caller gives up is not the first that the next caller tries.
            let number = self.attempts.fetch_add(1, Relaxed);
            let address = &listed[number % listed.len()];
            let opened = match (&moved_to, &self.servers.master) {
                (Some(node), _) => self.open(node.clone(), true).await,
                (None, Some(name)) => self.open_master(address, name).await,
                (None, None) => self.open(address.clone(), true).await,
            };
            outcome = opened.map(|inner| current.insert(Connection { inner, number }).clone());
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn open_master(
        &self,
        sentinel: &ConnectionInfo,
        name: &str,
    ) -> Result<MultiplexedConnection> {
        let sentinel = sentinel.clone().set_redis_settings(RedisConnectionInfo::default());
        let mut ask = redis::cmd("SENTINEL");
        ask.arg("get-master-addr-by-name").arg(name);
        // A Sentinel has no password, or else the master's.
        let mut answer = ask.query_async(&mut self.open(sentinel.clone(), false).await?).await;
        if answer.as_ref().is_err_and(|error: &RedisError| error.code() == Some("NOAUTH")) {
            answer = ask.query_async(&mut self.open(sentinel, true).await?).await;
        }
        let master: Option<(String, u16)> = answer?;
        let (host, port) =
            master.ok_or_else(|| Unavailable(format!("the Sentinel knows no master {name:?}")))?;
        self.open(self.servers.at(&host, port), true).await
    }

    async fn open(
        &self,
        mut address: ConnectionInfo,
        logs_in: bool,
    ) -> Result<MultiplexedConnection> {
        if let Some(password) = self.password.as_ref().filter(|_| logs_in) {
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
}
