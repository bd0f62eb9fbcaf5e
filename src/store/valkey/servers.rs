//! What a `store.url` names: a server, some nodes of a cluster, or Sentinels and their master.

use anyhow::{Context, ensure};
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

pub struct Servers {
    pub(super) addresses: Vec<ConnectionInfo>,
    /// If the addresses are those of Sentinels, the name by which they know the master.
    pub(super) master: Option<String>,
}

impl Servers {
    /// Errors do not repeat the URL, in case it holds a password after all.
    pub fn parse(url: &str) -> anyhow::Result<Self> {
        const INVALID: &str =
            "store.url is not a redis://, rediss://, valkey:// or redis+sentinel:// URL";
        let (scheme, rest) = url.split_once("://").context(INVALID)?;
        let (authority, mut path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (user, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let (mut master, plain) = (None, scheme.strip_suffix("+sentinel"));
        if plain.is_some() {
            let name = path.strip_prefix('/').unwrap_or_default();
            let (name, rest) = name.split_at(name.find(['/', '?', '#']).unwrap_or(name.len()));
            ensure!(!name.is_empty(), "store.url names no master: write {scheme}://HOST,HOST/NAME");
            (master, path) = (Some(name.to_owned()), rest);
        }
        let address = |host: &str| {
            let has_port = host.rsplit(']').next().is_some_and(|rest| rest.contains(':'));
            let port = if plain.is_some() && !has_port { ":26379" } else { "" };
            let url = format!("{}://{user}{host}{port}{path}", plain.unwrap_or(scheme));
            let address = url.into_connection_info().ok().context(INVALID)?;
            ensure!(
                address.redis_settings().password().is_none(),
                "store.url holds a password; name it with store.password: {{env: NAME}} instead"
            );
            ensure!(
                !matches!(address.addr(), ConnectionAddr::TcpTls { insecure: true, .. }),
                "store.url turns certificate checks off; add the server's CA to tls.extra_roots instead"
            );
            Ok(address)
        };
        Ok(Self {
            addresses: hosts.split(',').map(address).collect::<anyhow::Result<_>>()?,
            master,
        })
    }

    /// Another server, reached in the same way.
    pub(super) fn at(&self, host: &str, port: u16) -> ConnectionInfo {
        let (like, host) = (self.addresses[0].clone(), host.to_owned());
        let address = match like.addr() {
            ConnectionAddr::TcpTls { .. } => {
                ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
            }
            _ => ConnectionAddr::Tcp(host, port),
        };
        like.set_addr(address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_its_servers() {
        for (url, read) in [
            ("redis://a/2", Some("a:6379 db 2")),
            ("valkey://u@a:1,b:2", Some("a:1 b:2 db 0")),
            ("redis+sentinel://a,b:2/main/3", Some("a:26379 b:2 db 3 main")),
            ("redis+sentinel://a", None),
            ("redis+sentinel://:secret@a/main", None),
            ("https://a", None),
        ] {
            let describe = |Servers { addresses, master }| {
                let hosts: String =
                    addresses.iter().map(|address| format!("{} ", address.addr())).collect();
                let db = addresses[0].redis_settings().db();
                format!("{hosts}db {db} {}", master.unwrap_or_default()).trim().to_owned()
            };
            assert_eq!(Servers::parse(url).ok().map(describe).as_deref(), read, "{url}");
        }
    }
}
