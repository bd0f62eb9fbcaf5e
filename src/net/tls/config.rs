//! The settings that all of our TLS connections and certificates share.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, KeyUsagePurpose,
};
use rustls::crypto::CryptoProvider;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder, ServerConfig, WantsVerifier};

use crate::atn::url::Host;

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);

pub const DAY: Duration = Duration::from_secs(86_400);

/// The cryptography behind every TLS connection. The first call also makes it the process's
/// default, which pingora and the store's client use.
pub fn provider() -> Arc<CryptoProvider> {
    if CryptoProvider::get_default().is_none() {
        // Losing a race to install it leaves the same provider in place.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    CryptoProvider::get_default().expect("a provider is installed").clone()
}

const HAS_VERSIONS: &str = "the provider supports TLS 1.2 and 1.3";

pub fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect(HAS_VERSIONS)
}

pub fn server_config(
    certificate: CertifiedKey,
    clients: Arc<dyn ClientCertVerifier>,
) -> ServerConfig {
    let resolver = Arc::new(SingleCertAndKey::from(certificate));
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let mut config = builder
        .expect(HAS_VERSIONS)
        .with_client_cert_verifier(clients)
        .with_cert_resolver(resolver);
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    config
}

pub fn params(common_name: &str, days: u32) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    // A day back, for clients whose clocks run slow.
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * days).into();
    params.serial_number = Some(uuid::Uuid::new_v4().as_bytes().to_vec().into());
    params
}

/// With the key usages and key identifiers that strict X.509 checking asks for.
pub fn server_params(host: &Host, days: u32) -> Result<CertificateParams, rcgen::Error> {
    let name = host.bare();
    let mut params = params(&name[..name.len().min(64)], days);
    params.subject_alt_names = CertificateParams::new([name])?.subject_alt_names;
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}
