//! The certificates by which servers are verified.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::atn::Time;
use crate::atn::url::Destination;
use crate::policy::Policy;

pub type Certificates = Vec<CertificateDer<'static>>;

/// The system's roots and the policy's `tls.extra_roots`.
pub fn trusted(policy: &Policy) -> Result<Certificates> {
    let mut roots = rustls_native_certs::load_native_certs().certs;
    roots.retain(is_usable);
    for path in &policy.tls.extra_roots {
        roots.extend(read_pem(&policy.folder.join(path)).context("tls.extra_roots")?);
    }
    Ok(roots)
}

/// The `ca` of each trust entry that has one.
pub fn pinned(policy: &Policy) -> Result<Vec<(Destination, Certificates)>> {
    let entries = policy.trust.iter().filter_map(|entry| Some((&entry.origin, entry.ca.as_ref()?)));
    entries
        .map(|(origin, ca)| {
            let roots = match ca.contains("-----BEGIN") {
                true => parse_pem(ca.as_bytes()),
                false => read_pem(&policy.folder.join(ca)),
            };
            Ok((
                origin.clone(),
                roots.with_context(|| format!("the ca of the trust entry {origin}"))?,
            ))
        })
        .collect()
}

pub fn read_pem(path: &Path) -> Result<Certificates> {
    let read = || parse_pem(&std::fs::read(path)?);
    read().with_context(|| path.display().to_string())
}

pub fn parse_pem(pem: &[u8]) -> Result<Certificates> {
    let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem);
    let certificates = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>()?;
    ensure!(!certificates.is_empty(), "it holds no certificate in PEM");
    ensure!(certificates.iter().all(is_usable), "it holds a certificate that cannot be read");
    Ok(certificates)
}

pub fn expiry(certificate: &CertificateDer) -> Option<Time> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    Some(Time::from_millis(parsed.validity().not_after.timestamp().saturating_mul(1000)))
}

pub fn is_usable(certificate: &CertificateDer) -> bool {
    RootCertStore::empty().add(certificate.clone()).is_ok()
}

pub fn to_pem(certificates: &[CertificateDer]) -> String {
    let mut pem = String::new();
    for certificate in certificates {
        pem.push_str("-----BEGIN CERTIFICATE-----\n");
        // 48 bytes make a line of 64 characters.
        for line in certificate.chunks(48) {
            BASE64_STANDARD.encode_string(line, &mut pem);
            pem.push('\n');
        }
        pem.push_str("-----END CERTIFICATE-----\n");
    }
    pem
}
