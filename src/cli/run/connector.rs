//! Connections from the gate into a cell.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use pingora_core::connectors::L4Connect;
use pingora_core::protocols::l4;
use pingora_core::{ErrorType, OrErr};
use tokio::net::TcpSocket;
use tokio::task::spawn_blocking;

use crate::confine::Cell;

/// Dials the agent's own server, on the cell's loopback.
#[derive(Clone, Debug)]
pub struct CellConnector(pub Arc<Cell>);

impl CellConnector {
    pub async fn dial(&self, address: SocketAddr) -> Result<tokio::net::TcpStream> {
        let cell = self.0.clone();
        let socket = spawn_blocking(move || cell.socket_for(address)).await??;
        socket.set_nonblocking(true)?;
        Ok(TcpSocket::from_std_stream(socket).connect(address).await?)
    }
}

#[async_trait]
impl L4Connect for CellConnector {
    async fn connect(
        &self,
        address: &l4::socket::SocketAddr,
    ) -> pingora_core::Result<l4::stream::Stream> {
        let address =
            address.as_inet().ok_or_else(|| pingora_core::Error::new(ErrorType::ConnectError))?;
        Ok(self
            .dial(*address)
            .await
            .or_err(ErrorType::ConnectError, "inside the confinement")?
            .into())
    }
}
