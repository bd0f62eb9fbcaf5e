//! The least that a proxy built on pingora can cost: one route, one thread and an access log.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use pingora_core::server::Server;
use pingora_core::server::configuration::ServerConf;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, Result};
use pingora_proxy::{ProxyHttp, Session, http_proxy_service};
use serde::Deserialize;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The only argument, as JSON.
#[derive(Deserialize)]
struct Settings {
    listen: String,
    /// The certificate and key, if it listens with TLS.
    identity: Option<(String, String)>,
    upstream: SocketAddr,
    /// The name to verify, if the upstream speaks TLS.
    upstream_name: Option<String>,
    ca: String,
    access_log: String,
}

struct PassThrough {
    peer: HttpPeer,
    log: Mutex<BufWriter<File>>,
}

#[async_trait]
impl ProxyHttp for PassThrough {
    type CTX = ();

    fn new_ctx(&self) {}

    async fn upstream_peer(&self, _: &mut Session, _: &mut ()) -> Result<Box<HttpPeer>> {
        Ok(Box::new(self.peer.clone()))
    }

    async fn logging(&self, session: &mut Session, _: Option<&Error>, _: &mut ()) {
        let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        let status = session.response_written().map_or(0, |reply| reply.status.as_u16());
        let (request, bytes) = (session.req_header(), session.body_bytes_sent());
        let mut log = self.log.lock().expect("no writer panics");
        writeln!(log, "{time} {} {} {status} {bytes}", request.method, request.uri)
            .expect("the access log can be written");
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let settings: Settings = serde_json::from_str(&std::env::args().nth(1).unwrap_or_default())?;
    let conf = ServerConf {
        threads: 1,
        work_stealing: false,
        ca_file: Some(settings.ca),
        ..Default::default()
    };
    let mut server = Server::new_with_opt_and_conf(None, conf);
    server.bootstrap();

    let name = settings.upstream_name;
    let proxy = PassThrough {
        peer: HttpPeer::new(settings.upstream, name.is_some(), name.unwrap_or_default()),
        log: Mutex::new(BufWriter::with_capacity(1 << 16, File::create(settings.access_log)?)),
    };
    let mut service = http_proxy_service(&server.configuration, proxy);
    match &settings.identity {
        Some((cert, key)) => service.add_tls(&settings.listen, cert, key)?,
        None => service.add_tcp(&settings.listen),
    }
    server.add_service(service);
    server.run_forever()
}
