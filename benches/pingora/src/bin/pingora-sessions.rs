//! The floor under any proxy that is built on pingora's two HTTP/1.1 sessions.
//!
//! It has no log, pool, timer or header rule, and does not watch the client while it waits: each
//! connection has one of its own to the upstream.

use std::sync::Arc;

use async_trait::async_trait;
use comparison::Settings;
use pingora_core::Result;
use pingora_core::apps::ServerApp;
use pingora_core::connectors::{ConnectorOptions, TransportConnector};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::v1::{client, server};
use pingora_core::server::ShutdownWatch;
use pingora_core::services::listening::Service;
use pingora_core::upstreams::peer::HttpPeer;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Sessions {
    connector: TransportConnector,
    peer: HttpPeer,
}

#[async_trait]
impl ServerApp for Sessions {
    async fn process_new(self: &Arc<Self>, mut near: Stream, _: &ShutdownWatch) -> Option<Stream> {
        let mut far = self.connector.new_stream(&self.peer).await.ok()?;
        loop {
            let (mut from, mut to) =
                (server::HttpSession::new(near), client::HttpSession::new(far));
            from.set_read_timeout(None);
            from.read_request().await.ok()??;
            exchange(&mut from, &mut to).await.ok()?;
            (near, far) = (from.into_inner(), to.into_inner());
        }
    }
}

async fn exchange(from: &mut server::HttpSession, to: &mut client::HttpSession) -> Result<()> {
    to.write_request_header(Box::new(from.req_header().clone())).await?;
    while let Some(piece) = from.read_body_bytes().await? {
        to.write_body(&piece).await?;
    }
    to.finish_body().await?;
    from.write_response_header(to.read_resp_header_parts().await?).await?;
    while let Some(piece) = to.read_body_ref().await? {
        from.write_body(piece).await?;
    }
    from.finish_body().await.map(drop)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let settings = Settings::from_arguments()?;
    let mut server = settings.server();
    let options = ConnectorOptions::from_server_conf(&server.configuration);
    let app = Sessions { connector: TransportConnector::new(Some(options)), peer: settings.peer() };
    let mut service = Service::new("sessions".into(), app);
    settings.listen(&mut service)?;
    server.add_service(service);
    server.run_forever()
}
