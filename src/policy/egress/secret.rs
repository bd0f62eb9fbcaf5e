//! A rule's credential: where it comes from, and how it is sent.

use http::HeaderName;

use super::file::SecretFile;
use crate::atn::url::{Destination, HostPattern};
use crate::policy::SecretSource;
use crate::wire::model::Api;

/// A credential that the gate adds in place of the agent's.
pub struct Secret {
    pub header: HeaderName,
    pub prefix: String,
    pub source: SecretSource,
    /// Whether it may go unencrypted to a private address.
    pub allows_plain_http: bool,
}

impl Secret {
    /// The key in an environment variable, as `api` usually takes it.
    pub fn for_api(api: Api, variable: &str) -> Self {
        let (header, prefix) = api.credential();
        Self {
            header: HeaderName::from_static(header),
            prefix: prefix.into(),
            source: SecretSource::Env(variable.into()),
            allows_plain_http: false,
        }
    }

    pub(super) fn compile(
        file: SecretFile,
        to: &Destination,
        api: Option<Api>,
    ) -> Result<Self, String> {
        let is_one_host = match to.host() {
            HostPattern::Name(_) => true,
            HostPattern::Network(network) => network.prefix_len() == network.max_prefix_len(),
            HostPattern::Suffix(_) => false,
        };
        if !is_one_host {
            return Err(
                "it goes to one host only; under a wildcard, anyone's host could get it".into()
            );
        }
        let (usual_header, usual_prefix) = api.unwrap_or(Api::OpenAi).credential();
        let default_prefix = if file.header.is_none() { usual_prefix } else { "" };
        let header = file.header.as_deref().unwrap_or(usual_header);
        Ok(Self {
            header: header.parse().map_err(|_| format!("{header:?} is not a header name"))?,
            prefix: file.prefix.unwrap_or_else(|| default_prefix.into()),
            allows_plain_http: file.plain_http,
            source: match (file.env, file.file) {
                (Some(name), None) => SecretSource::Env(name),
                (None, Some(path)) => SecretSource::File(path),
                _ => return Err("it needs either env or file".into()),
            },
        })
    }
}
