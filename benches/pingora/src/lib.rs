//! What the two pingora proxies share: one route and one thread.

use std::net::SocketAddr;

use pingora_core::server::Server;
use pingora_core::server::configuration::ServerConf;
use pingora_core::services::listening::Service;
use pingora_core::upstreams::peer::HttpPeer;
use serde::Deserialize;

/// The only argument, as JSON.
#[derive(Deserialize)]
pub struct Settings {
    listen: String,
    /// The certificate and key, if it listens with TLS.
    identity: Option<(String, String)>,
    upstream: SocketAddr,
    /// The name to verify, if the upstream speaks TLS.
    upstream_name: Option<String>,
    ca: String,
    pub access_log: String,
}

impl Settings {
    pub fn from_arguments() -> serde_json::Result<Self> {
        serde_json::from_str(&std::env::args().nth(1).unwrap_or_default())
    }

    pub fn server(&self) -> Server {
        let conf = ServerConf {
            threads: 1,
            work_stealing: false,
            ca_file: Some(self.ca.clone()),
            ..Default::default()
        };
        let mut server = Server::new_with_opt_and_conf(None, conf);
        server.bootstrap();
        server
    }

    pub fn peer(&self) -> HttpPeer {
        let name = self.upstream_name.clone();
        HttpPeer::new(self.upstream, name.is_some(), name.unwrap_or_default())
    }

    pub fn listen<A>(&self, service: &mut Service<A>) -> pingora_core::Result<()> {
        match &self.identity {
            Some((cert, key)) => service.add_tls(&self.listen, cert, key)?,
            None => service.add_tcp(&self.listen),
        }
        Ok(())
    }
}
