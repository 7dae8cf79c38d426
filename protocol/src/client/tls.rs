//! The client's side of TLS.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme,
    StreamOwned,
};

use super::uri::{Security, Uri};
use super::wire::{Stream, explain};

pub(super) fn wrap(mut socket: TcpStream, uri: &Uri) -> io::Result<Box<dyn Stream>> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is quick to build")]
    let provider = Arc::new(ring::default_provider());
    let algorithms = provider.signature_verification_algorithms;
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?;
    let trust = match uri.security {
        Security::Plain => return Ok(Box::new(socket)),
        Security::Verified => {
            // Those of the system, or of SSL_CERT_FILE if that is set.
            let mut roots = RootCertStore::empty();
            let trusted = rustls_native_certs::load_native_certs().certs;
            roots.add_parsable_certificates(trusted.iter().cloned());
            if roots.is_empty() {
                return Err(io::Error::other("there are no trusted certificates; name a PEM file in SSL_CERT_FILE"));
            }
            let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
            Some((chains.map_err(io::Error::other)?, trusted))
        }
        Security::AnyCertificate => None,
    };
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier { algorithms, trust }));
    let name = ServerName::try_from(uri.host.clone()).map_err(io::Error::other)?;
    let mut tls = ClientConnection::new(Arc::new(builder.with_no_client_auth()), name).map_err(io::Error::other)?;
    tls.complete_io(&mut socket)
        .map_err(|error| io::Error::new(error.kind(), format!("the TLS handshake failed: {}", explain(error))))?;
    Ok(Box::new(StreamOwned::new(tls, socket)))
}

/// The server must hold its certificate's key.
#[derive(Debug)]
struct Verifier {
    algorithms: WebPkiSupportedAlgorithms,
    /// With the trusted certificates. Without it, as `+ssc` asks, nobody need vouch for the server's.
    trust: Option<(Arc<WebPkiServerVerifier>, Vec<CertificateDer<'static>>)>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some((chains, trusted)) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        match chains.verify_server_cert(certificate, intermediates, name, ocsp_response, now) {
            // OpenSSL marks a self-signed certificate as an authority, which webpki refuses after checking its dates.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(_))) if trusted.contains(certificate) => {
                verify_server_name(&certificate.try_into()?, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
