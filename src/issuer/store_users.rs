//! Gives each namespace a user of the bundled Valkey, which reaches only that namespace's keys.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use redis::{Client, ConnectionInfo, IntoConnectionInfo};

use super::messages::StoreLogin;
use crate::store::tenant_keys;

const TIMEOUT: Duration = Duration::from_secs(3);

/// What a gate sends, and what its scripts call. None shows the name of another's key.
const COMMANDS: &str = "get set del exists pexpireat hget hmget hgetall hset hdel hincrby zadd zrange \
                        zremrangebyscore time evalsha script|load ping client|setinfo";

pub struct StoreUsers {
    url: url::Url,
    address: ConnectionInfo,
    /// The password of the user `default`.
    password_file: PathBuf,
}

impl StoreUsers {
    pub fn new(url: &str, password_file: PathBuf) -> Result<Self> {
        const INVALID: &str = "--valkey is not a redis:// URL without a login";
        let parsed = url::Url::parse(url).ok().context(INVALID)?;
        ensure!(
            parsed.has_host() && parsed.username().is_empty() && parsed.password().is_none(),
            INVALID
        );
        Ok(Self {
            address: url.into_connection_info().ok().context(INVALID)?,
            url: parsed,
            password_file,
        })
    }

    /// Makes the user, or makes it again.
    pub async fn admit(&self, namespace: &str, password: String) -> Result<StoreLogin> {
        let user = format!("ns-{namespace}");
        let own = std::fs::read_to_string(&self.password_file).context("--valkey-password-file")?;
        let settings = self.address.redis_settings().clone().set_password(own.trim());
        let client = Client::open(self.address.clone().set_redis_settings(settings))?;

        let mut pipe = redis::pipe();
        pipe.cmd("ACL").arg(&["SETUSER", &user, "reset", "resetchannels", "on"]);
        pipe.arg(format!(">{password}")).arg(format!("~{}*", tenant_keys(namespace)));
        for command in COMMANDS.split_whitespace() {
            pipe.arg(format!("+{command}"));
        }
        pipe.cmd("ACL").arg("SAVE");
        let send =
            async { pipe.exec_async(&mut client.get_multiplexed_async_connection().await?).await };
        tokio::time::timeout(TIMEOUT, send)
            .await
            .context("the store does not answer")?
            .context("the store")?;

        let mut url = self.url.clone();
        url.set_username(&user).ok().context("--valkey has no host")?;
        Ok(StoreLogin { url: url.into(), password })
    }
}
