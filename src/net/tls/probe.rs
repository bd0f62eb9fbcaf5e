//! Learns which certificates a server presents, so that an operator can pin one.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;

use super::config::{client_builder, provider};
use super::roots::Certificates;
use crate::atn::url::Host;

/// The handshake is always broken off, so no connection ever goes unverified.
pub async fn presented_certificates(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    host: &Host,
) -> io::Result<Certificates> {
    let recorder = Arc::new(Recorder::default());
    let config = client_builder().dangerous().with_custom_certificate_verifier(recorder.clone());
    let name = ServerName::try_from(host.bare()).map_err(io::Error::other)?;
    let outcome =
        TlsConnector::from(Arc::new(config.with_no_client_auth())).connect(name, stream).await;
    let presented = std::mem::take(&mut *recorder.0.lock());
    match outcome {
        Err(error) if presented.is_empty() => Err(error),
        _ => Ok(presented),
    }
}

#[derive(Debug, Default)]
struct Recorder(Mutex<Certificates>);

fn refuse<T>() -> Result<T, Error> {
    Err(CertificateError::UnknownIssuer.into())
}

impl ServerCertVerifier for Recorder {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        others: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        *self.0.lock() = [leaf]
            .into_iter()
            .chain(others)
            .map(|certificate| certificate.clone().into_owned())
            .collect();
        refuse()
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        refuse()
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        refuse()
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
