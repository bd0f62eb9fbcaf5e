//! What the gate hands back to the connection that a request came on.

use super::info::RequestInfo;
use crate::atn::url::Origin;
use crate::net::Socket;
use crate::relay::Splice;

/// What becomes of the connection once a request has been dealt with.
pub enum Next {
    KeepAlive,
    /// End it so that the client can tell that the reply is not whole.
    Close,
    /// It carries bytes from now on.
    Passthrough(Box<Passthrough>),
    /// It is a tunnel, whose first bytes will say how to treat it.
    Tunnel(Origin),
}

/// A WebSocket or an opaque tunnel, with the request that opened it.
pub struct Passthrough {
    pub(super) splice: Splice,
    pub(super) info: RequestInfo,
}

impl Passthrough {
    /// What the client is told before the bytes start.
    pub fn head(&self) -> &[u8] {
        &self.splice.head
    }

    pub async fn run(self, client: Socket) {
        self.splice.run(client, |reason| self.info.log_refusal("cut", reason)).await;
    }
}
