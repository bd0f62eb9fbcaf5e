//! Pingora's own proxy with nothing added but an access log.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::Mutex;
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use comparison::Settings;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, Result};
use pingora_proxy::{ProxyHttp, Session, http_proxy_service};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    let settings = Settings::from_arguments()?;
    let mut server = settings.server();
    let proxy = PassThrough {
        peer: settings.peer(),
        log: Mutex::new(BufWriter::with_capacity(1 << 16, File::create(&settings.access_log)?)),
    };
    let mut service = http_proxy_service(&server.configuration, proxy);
    settings.listen(&mut service)?;
    server.add_service(service);
    server.run_forever()
}
