//! The proxy that the policy, or the gate's own environment, sends its traffic through.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};

use super::tls::client_builder;
use crate::atn::url::{Host, Origin, Scheme};
use crate::policy::ProxyFile;

#[derive(Clone)]
pub struct UpstreamProxy {
    pub origin: Origin,
    pub protocol: ProxyProtocol,
    /// A user and a password.
    pub login: Option<[Vec<u8>; 2]>,
}

#[derive(Clone)]
pub enum ProxyProtocol {
    Http,
    Https(Arc<ClientConfig>),
    Socks4,
    Socks5,
}

#[derive(Clone, Default)]
pub struct UpstreamProxies {
    http: Option<UpstreamProxy>,
    https: Option<UpstreamProxy>,
    exempt: Vec<String>,
}

impl UpstreamProxies {
    /// `roots` verify an `https://` proxy.
    pub fn from_environment(roots: &[CertificateDer]) -> anyhow::Result<Self> {
        let read = |name: &str| {
            let mut values = [name.to_lowercase(), name.to_owned()]
                .into_iter()
                .filter_map(|spelling| std::env::var(spelling).ok());
            values.find(|value| !value.is_empty())
        };
        // The value may hold a password, so errors give only the variable's name.
        let proxy = |name: &'static str| {
            let found = [name, "ALL_PROXY"].into_iter().find_map(|name| Some((name, read(name)?)));
            found.map(|(name, url)| UpstreamProxy::parse(&url, roots).context(name)).transpose()
        };
        let exempt = entries(&read("NO_PROXY").unwrap_or_default());
        Ok(Self { http: proxy("HTTP_PROXY")?, https: proxy("HTTPS_PROXY")?, exempt })
    }

    pub fn from_policy(
        file: &ProxyFile,
        password: Option<String>,
        roots: &[CertificateDer],
    ) -> anyhow::Result<Self> {
        let mut proxy = UpstreamProxy::parse(&file.url, roots).context("upstream_proxy.url")?;
        match (&mut proxy.login, &file.password) {
            (Some([_, written]), _) if !written.is_empty() => bail!(
                "upstream_proxy.url holds a password; name it with upstream_proxy.password: {{env: NAME}} instead"
            ),
            (Some([_, blank]), _) => *blank = password.unwrap_or_default().into(),
            (None, Some(_)) => {
                bail!("upstream_proxy.password needs a user, as in http://USER@HOST:3128")
            }
            (None, None) => {}
        }
        let exempt = entries(&file.no_proxy.joined());
        Ok(Self { http: Some(proxy.clone()), https: Some(proxy), exempt })
    }

    pub(super) fn for_origin(&self, origin: &Origin) -> Option<&UpstreamProxy> {
        let proxy = if origin.scheme == Scheme::Https { &self.https } else { &self.http };
        proxy.as_ref().filter(|_| !self.exempt.iter().any(|entry| exempts(entry, origin)))
    }
}

fn entries(no_proxy: &str) -> Vec<String> {
    no_proxy.split([',', ' ']).filter(|entry| !entry.is_empty()).map(str::to_lowercase).collect()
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
    fn parse(text: &str, roots: &[CertificateDer]) -> anyhow::Result<Self> {
        let url = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
        let url = url::Url::parse(&url).context("it is not a URL")?;
        let (protocol, scheme, usual_port) = match url.scheme() {
            "http" => (ProxyProtocol::Http, Scheme::Http, 80),
            "https" => {
                let mut store = RootCertStore::empty();
                store.add_parsable_certificates(roots.iter().cloned());
                let config = client_builder().with_root_certificates(store).with_no_client_auth();
                (ProxyProtocol::Https(config.into()), Scheme::Https, 443)
            }
            "socks4" | "socks4a" => (ProxyProtocol::Socks4, Scheme::Http, 1080),
            "socks" | "socks5" | "socks5h" => (ProxyProtocol::Socks5, Scheme::Http, 1080),
            other => {
                bail!("the gate can go through an http://, https:// or SOCKS proxy, not {other}://")
            }
        };
        let host = url.host_str().unwrap_or_default().parse().map_err(anyhow::Error::msg)?;
        let login = [url.username(), url.password().unwrap_or_default()];
        Ok(Self {
            origin: Origin { scheme, host, port: url.port().unwrap_or(usual_port) },
            protocol,
            login: (!login[0].is_empty())
                .then(|| login.map(|part| percent_decode_str(part).collect())),
        })
    }

    pub(super) fn speaks_http(&self) -> bool {
        matches!(self.protocol, ProxyProtocol::Http | ProxyProtocol::Https(_))
    }

    /// The value of `Proxy-Authorization`.
    pub(super) fn credentials(&self) -> Option<String> {
        Some(format!("Basic {}", BASE64_STANDARD.encode(self.login.as_ref()?.join(&b':'))))
    }
}
