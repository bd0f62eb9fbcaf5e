//! The cluster's root: one P-256 key, which signs both certificates and delegation links.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
use rcgen::{CertificateSigningRequestParams, ExtendedKeyUsagePurpose, Issuer, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};

use super::messages::IssuedIdentity;
use crate::atn::url::{AgentId, Host};
use crate::atn::{Confirmation, Link, Time, Validity};
use crate::jose::{Algorithm, PrivateKey, PublicKey, did};
use crate::net::tls::{self, roots};

const NOT_P256: &str = "the root's key must be ECDSA on P-256";

pub struct Root {
    key: PrivateKey,
    issuer: Issuer<'static, KeyPair>,
}

/// The DID of the key in a root's certificate.
pub fn did_of(certificate: &CertificateDer) -> Result<String> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate)?;
    let point = &parsed.public_key().subject_public_key.data;
    Ok(did::of(&PublicKey::from_bytes(Algorithm::Es256, point).ok().context(NOT_P256)?))
}

impl Root {
    pub fn from_pem(certificate: &[u8], key: &[u8]) -> Result<Self> {
        let certificate = roots::parse_pem(certificate).context("--root-cert")?.swap_remove(0);
        let der =
            PrivateKeyDer::from_pem_slice(key).ok().context("--root-key holds no key in PEM")?;
        let key = PrivateKey::from_p256_der(der.secret_der()).context(NOT_P256)?;
        ensure!(
            did_of(&certificate)? == did::of(&key.public()),
            "--root-key does not belong to --root-cert"
        );
        ensure!(
            x509_parser::parse_x509_certificate(&certificate)?.1.is_ca(),
            "--root-cert is not a CA's"
        );
        // Helm writes SEC1, which rcgen does not read.
        let pair =
            EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_ASN1_SIGNING, der.secret_der())?;
        let signer = KeyPair::try_from(pair.to_pkcs8v1()?.as_ref())?;
        Ok(Self { key, issuer: Issuer::from_ca_cert_der(&certificate, signer)? })
    }

    /// For the issuer's own port. The key never leaves memory.
    pub fn server_config(&self, name: &Host) -> Result<Arc<ServerConfig>> {
        let key = KeyPair::generate()?;
        let certificate = tls::server_params(name, 3650)?.signed_by(&key, &self.issuer)?;
        let config = ServerConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(
                vec![certificate.into()],
                PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
            )?;
        Ok(Arc::new(config))
    }

    /// Both parts name `id`, whatever the request asks for.
    pub fn issue(
        &self,
        id: &AgentId,
        key: &PublicKey,
        csr: &str,
        lifetime: Duration,
    ) -> Result<IssuedIdentity> {
        let request =
            CertificateSigningRequestParams::from_pem(csr).context("the csr is not valid")?;
        let mut params = tls::server_params(&id.origin().host, 0)?;
        params.not_after = (SystemTime::now() + lifetime).into();
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
        let certificate = params.signed_by(&request.public_key, &self.issuer)?.pem();

        let now = Time::now().whole_seconds();
        let validity = Validity { issued_at: now, valid_until: now + lifetime };
        // The link says who the agent is. What it may do is for its peers' `grant` to say.
        let mut link =
            Link::new(&self.key.public(), format!("agent:{id}"), vec!["*".into()], validity);
        link.cnf = Some(Confirmation { jkt: key.thumbprint() });
        Ok(IssuedIdentity { agent_id: id.clone(), chain: vec![link.sign(&self.key)], certificate })
    }

    /// The same from each of the issuer's replicas.
    pub fn store_password(&self, namespace: &str) -> String {
        hex::encode(self.key.derive(&format!("atn-gate store password of {namespace}")))
    }
}
