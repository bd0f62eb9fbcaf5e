//! The proxy that the gate's own environment sends its traffic through.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, ensure};
use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use pingora_core::connectors::L4Connect;
use pingora_core::protocols::l4;
use pingora_core::{ErrorType, OrErr};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::atn::url::{Host, Origin, Scheme};

#[derive(Clone)]
pub struct UpstreamProxy {
    pub origin: Origin,
    /// The value of `Proxy-Authorization`.
    pub credentials: Option<String>,
}

#[derive(Clone, Default)]
pub struct UpstreamProxies {
    http: Option<UpstreamProxy>,
    https: Option<UpstreamProxy>,
    exempt: Vec<String>,
}

impl UpstreamProxies {
    pub fn from_environment() -> anyhow::Result<Self> {
        let read = |name: &str| {
            let mut values = [name.to_lowercase(), name.to_owned()]
                .into_iter()
                .filter_map(|spelling| std::env::var(spelling).ok());
            values.find(|value| !value.is_empty())
        };
        // The value may hold a password, so errors give only the variable's name.
        let proxy = |name: &'static str| {
            let found = [name, "ALL_PROXY"].into_iter().find_map(|name| Some((name, read(name)?)));
            found.map(|(name, url)| UpstreamProxy::parse(&url).context(name)).transpose()
        };
        let exempt = read("NO_PROXY").unwrap_or_default().to_lowercase();
        let exempt =
            exempt.split([',', ' ']).filter(|entry| !entry.is_empty()).map(str::to_owned).collect();
        Ok(Self { http: proxy("HTTP_PROXY")?, https: proxy("HTTPS_PROXY")?, exempt })
    }

    pub(super) fn for_origin(&self, origin: &Origin) -> Option<&UpstreamProxy> {
        let proxy = if origin.scheme == Scheme::Https { &self.https } else { &self.http };
        proxy.as_ref().filter(|_| !self.exempt.iter().any(|entry| exempts(entry, origin)))
    }
}

fn exempts(entry: &str, origin: &Origin) -> bool {
    let entry = entry.strip_suffix(&format!(":{}", origin.port)).unwrap_or(entry);
    let domain = entry.trim_start_matches(['*', '.']);
    match &origin.host {
        _ if entry == "*" => true,
        Host::Name(name) => {
            name.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        }
        Host::Ip(ip) => {
            entry.trim_matches(['[', ']']).parse::<IpAddr>() == Ok(*ip)
                || entry.parse::<IpNet>().is_ok_and(|network| network.contains(ip))
        }
    }
}

impl UpstreamProxy {
    fn parse(text: &str) -> anyhow::Result<Self> {
        let url = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
        let url = url::Url::parse(&url).context("it is not a URL")?;
        ensure!(
            url.scheme() == "http",
            "the gate can go through an http:// proxy only, not {}://",
            url.scheme()
        );
        let host = url.host_str().unwrap_or_default().parse().map_err(anyhow::Error::msg)?;
        let credentials = (!url.username().is_empty()).then(|| {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            format!(
                "Basic {}",
                BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>())
            )
        });
        Ok(Self {
            origin: Origin { scheme: Scheme::Http, host, port: url.port().unwrap_or(80) },
            credentials,
        })
    }

    /// Asks the proxy, which is at `address`, for a tunnel.
    pub(super) async fn tunnel(
        &self,
        address: SocketAddr,
        to: &Origin,
    ) -> std::io::Result<TcpStream> {
        const MAX_HEAD: usize = 16 << 10;
        let mut stream = TcpStream::connect(address).await?;
        let target = format!("{}:{}", to.host, to.port);
        let credentials =
            self.credentials.as_ref().map(|value| format!("Proxy-Authorization: {value}\r\n"));
        let request = format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{}\r\n",
            credentials.unwrap_or_default()
        );
        stream.write_all(request.as_bytes()).await?;
        // A byte at a time, so that nothing of the tunnel's own is taken.
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_HEAD {
            head.push(stream.read_u8().await?);
        }
        let status = String::from_utf8_lossy(head.get(9..12).unwrap_or_default())
            .parse::<u16>()
            .unwrap_or(0);
        match status {
            200..300 => Ok(stream),
            _ => Err(std::io::Error::other(format!("the upstream proxy answered {status}"))),
        }
    }
}

/// Makes pingora's connections through a proxy's tunnel.
pub(super) struct TunnelConnector {
    pub proxy: UpstreamProxy,
    pub address: SocketAddr,
    pub to: Origin,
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
        Ok(self
            .proxy
            .tunnel(self.address, &self.to)
            .await
            .or_err(ErrorType::ConnectProxyFailure, "no tunnel")?
            .into())
    }
}
