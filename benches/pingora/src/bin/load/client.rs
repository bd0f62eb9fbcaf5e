//! One request, sent again and again over a kept-alive connection.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use serde::Deserialize;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::wire::{Framing, Wire};
use crate::{Result, tls};

#[derive(Deserialize)]
pub struct Target {
    address: SocketAddr,
    /// The authority to ask for with CONNECT.
    tunnel: Option<String>,
    /// The CA to trust and the name to verify.
    tls: Option<(String, String)>,
    /// A file with the request's bytes.
    request: String,
}

pub struct Dialer {
    address: SocketAddr,
    tunnel: Option<String>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    request: Arc<[u8]>,
}

impl Dialer {
    pub fn new(Target { address, tunnel, tls, request }: Target) -> Result<Self> {
        let tls = match tls {
            Some((ca, name)) => Some((tls::connector(&ca)?, name.try_into()?)),
            None => None,
        };
        Ok(Self { address, tunnel, tls, request: std::fs::read(request)?.into() })
    }

    pub async fn connect(&self) -> Result<Client> {
        let stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        let mut wire = Wire::new(stream);
        if let Some(to) = &self.tunnel {
            wire.send(format!("CONNECT {to} HTTP/1.1\r\nhost: {to}\r\n\r\n").as_bytes()).await?;
            expect_200(&mut wire).await?;
        }
        if let Some((connector, name)) = &self.tls {
            wire = Wire::new(connector.connect(name.clone(), wire.into_inner()).await?);
        }
        Ok(Client { wire, request: self.request.clone() })
    }
}

pub struct Client {
    wire: Wire,
    request: Arc<[u8]>,
}

impl Client {
    pub async fn call(&mut self, take: impl FnMut(&[u8])) -> Result<()> {
        self.wire.send(&self.request).await?;
        let framing = expect_200(&mut self.wire).await?;
        self.wire.body(framing, take).await
    }

    /// Reads as far as the reply's first chunk.
    pub async fn open_stream(&mut self) -> Result<()> {
        self.wire.send(&self.request).await?;
        expect_200(&mut self.wire).await?;
        match self.wire.chunk(&mut |_| ()).await? {
            0 => Err("the stream ended".into()),
            _ => Ok(()),
        }
    }
}

async fn expect_200(wire: &mut Wire) -> Result<Framing> {
    let head = wire.head().await?;
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut reply = httparse::Response::new(&mut headers);
    reply.parse(head)?;
    let framing = Framing::of(reply.headers)?;
    if reply.code == Some(200) {
        return Ok(framing);
    }
    let mut text = head.to_vec();
    wire.body(framing, |piece| text.extend(piece)).await?;
    Err(format!("not a 200: {}", String::from_utf8_lossy(&text)).into())
}
