//! Connections by way of the upstream proxy.

use std::io;
use std::net::SocketAddr;

use async_trait::async_trait;
use pingora_core::connectors::L4Connect;
use pingora_core::protocols::l4;
use pingora_core::protocols::l4::virt::VirtualSocketStream;
use pingora_core::{ErrorType, OrErr};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_socks::tcp::{Socks4Stream, Socks5Stream};

use super::socket::{Io, Socket};
use super::upstream_proxy::{ProxyProtocol, UpstreamProxy};
use crate::atn::url::Origin;

pub(super) struct TunnelConnector {
    pub proxy: UpstreamProxy,
    /// The proxy's.
    pub address: SocketAddr,
    pub to: Origin,
}

enum Tunnel {
    Tcp(TcpStream),
    Tls(Socket),
}

impl TunnelConnector {
    pub async fn socket(&self) -> io::Result<Socket> {
        Ok(match self.open().await? {
            Tunnel::Tcp(stream) => Socket::new(stream, Default::default()),
            Tunnel::Tls(socket) => socket,
        })
    }

    /// A SOCKS proxy is always given the name, which may resolve only there.
    async fn open(&self) -> io::Result<Tunnel> {
        let mut stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        let (host, login) = (self.to.host.bare(), self.proxy.login.as_ref());
        let login = login.map(|login| login.each_ref().map(|part| String::from_utf8_lossy(part)));
        let target = (&*host, self.to.port);
        match (&self.proxy.protocol, &login) {
            (ProxyProtocol::Http, _) => Ok(self.ask_over_http(&mut stream).await?),
            (ProxyProtocol::Https(config), _) => {
                let name = ServerName::try_from(self.proxy.origin.host.bare())
                    .map_err(io::Error::other)?;
                let mut stream = TlsConnector::from(config.clone()).connect(name, stream).await?;
                self.ask_over_http(&mut stream).await?;
                return Ok(Tunnel::Tls(Socket::new(stream, Default::default())));
            }
            (ProxyProtocol::Socks4, None) => {
                Socks4Stream::connect_with_socket(&mut stream, target).await.map(drop)
            }
            (ProxyProtocol::Socks4, Some([user, _])) => {
                Socks4Stream::connect_with_userid_and_socket(&mut stream, target, user)
                    .await
                    .map(drop)
            }
            (ProxyProtocol::Socks5, None) => {
                Socks5Stream::connect_with_socket(&mut stream, target).await.map(drop)
            }
            (ProxyProtocol::Socks5, Some([user, password])) => {
                Socks5Stream::connect_with_password_and_socket(&mut stream, target, user, password)
                    .await
                    .map(drop)
            }
        }
        .map_err(|error| io::Error::other(format!("the upstream proxy: {error}")))?;
        Ok(Tunnel::Tcp(stream))
    }

    async fn ask_over_http(&self, stream: &mut impl Io) -> io::Result<()> {
        const MAX_HEAD: usize = 16 << 10;
        let target = format!("{}:{}", self.to.host, self.to.port);
        let credentials =
            self.proxy.credentials().map(|value| format!("Proxy-Authorization: {value}\r\n"));
        let request = format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{}\r\n",
            credentials.unwrap_or_default()
        );
        stream.write_all(request.as_bytes()).await?;
        stream.flush().await?;
        // A byte at a time, so that nothing of the tunnel's own is taken.
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_HEAD {
            head.push(stream.read_u8().await?);
        }
        let status = String::from_utf8_lossy(head.get(9..12).unwrap_or_default())
            .parse::<u16>()
            .unwrap_or(0);
        match status {
            200..300 => Ok(()),
            _ => Err(io::Error::other(format!("the upstream proxy answered {status}"))),
        }
    }
}

impl std::fmt::Debug for TunnelConnector {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} through {}", self.to, self.proxy.origin)
    }
}

#[async_trait]
impl L4Connect for TunnelConnector {
    async fn connect(
        &self,
        _: &l4::socket::SocketAddr,
    ) -> pingora_core::Result<l4::stream::Stream> {
        Ok(match self.open().await.or_err(ErrorType::ConnectProxyFailure, "no tunnel")? {
            Tunnel::Tcp(stream) => stream.into(),
            Tunnel::Tls(socket) => VirtualSocketStream::new(Box::new(socket)).into(),
        })
    }
}
