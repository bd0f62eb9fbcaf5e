//! The variables by which an agent's HTTP clients find the gate.

use std::net::SocketAddr;
use std::path::Path;

pub const PROXY_VARIABLES: [&str; 6] = [
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "GRPC_PROXY",
    "NPM_CONFIG_PROXY",
    "NPM_CONFIG_HTTPS_PROXY",
];

pub const CA_VARIABLES: [&str; 12] = [
    "SSL_CERT_FILE",
    "NIX_SSL_CERT_FILE",
    "REQUESTS_CA_BUNDLE",
    "HTTPLIB2_CA_CERTS",
    "CURL_CA_BUNDLE",
    "GIT_SSL_CAINFO",
    "NODE_EXTRA_CA_CERTS",
    "DENO_CERT",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "AWS_CA_BUNDLE",
    "PIP_CERT",
    "CARGO_HTTP_CAINFO",
];

/// Points clients at the gate and has them trust it.
pub fn for_clients(proxy: SocketAddr, bundle: &Path, is_confined: bool) -> Vec<(String, String)> {
    // In a cell or a pod, loopback is the command's own. Outside one it is the host's, and is judged.
    let direct = if is_confined { "localhost,127.0.0.1,::1" } else { "" };
    let proxies = PROXY_VARIABLES.map(|name| (name, format!("http://{proxy}")));
    let exemptions = ["NO_PROXY", "NO_GRPC_PROXY"].map(|name| (name, direct.to_owned()));
    let in_both_cases = |(name, value): (&str, String)| {
        [(name.to_lowercase(), value.clone()), (name.into(), value)]
    };
    (proxies.into_iter().chain(exemptions).flat_map(in_both_cases))
        .chain(CA_VARIABLES.map(|name| (name.into(), bundle.to_string_lossy().into())))
        .chain([("NODE_USE_ENV_PROXY".into(), "1".into())])
        .collect()
}

/// Has clients reach these hosts without the proxy too.
pub fn exempt(variables: &mut [(String, String)], hosts: &[String]) {
    for (_, value) in
        variables.iter_mut().filter(|(name, _)| name.to_uppercase().starts_with("NO_"))
    {
        hosts.iter().for_each(|host| value.extend([",", host]));
    }
}
