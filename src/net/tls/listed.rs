//! Servers that present a root certificate itself, as `openssl req -x509` makes one.

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use sha2::{Digest, Sha256};

use crate::atn::url::Host;

/// The SHA-256 digests of the roots that are valid now, and name `host`.
pub fn roots_naming(roots: &[CertificateDer], host: &Host) -> Vec<Vec<u8>> {
    let host = host.bare();
    let names_host = |root: &CertificateDer| {
        let (_, parsed) = x509_parser::parse_x509_certificate(root).ok()?;
        let is_named = match parsed.subject_alternative_name().ok()? {
            Some(_) => {
                let name = ServerName::try_from(host.as_str()).ok()?;
                let root = ParsedCertificate::try_from(root).ok()?;
                rustls::client::verify_server_name(&root, &name).is_ok()
            }
            None => {
                let mut names = parsed.subject().iter_common_name();
                names.any(|name| name.as_str().is_ok_and(|name| name.eq_ignore_ascii_case(&host)))
            }
        };
        (is_named && parsed.validity().is_valid()).then(|| Sha256::digest(root).to_vec())
    };
    roots.iter().filter_map(names_host).collect()
}
