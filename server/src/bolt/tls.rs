//! The server's side of TLS.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{Error, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// A certificate chain and its private key.
#[derive(Clone)]
pub struct Tls(TlsAcceptor);

impl Tls {
    /// The chain starts with the server's own certificate. The key must not be encrypted.
    pub fn from_pem_files(chain: &Path, key: &Path) -> io::Result<Self> {
        let certificates = CertificateDer::pem_file_iter(chain)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
            .map_err(|error| unreadable("certificate", chain, error))?;
        let private_key = PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable("private key", key, error))?;
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is quick to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, private_key));
        let (chain, key) = (chain.display(), key.display());
        match config {
            Ok(config) => Ok(Self(TlsAcceptor::from(Arc::new(config)))),
            Err(Error::InconsistentKeys(_)) => {
                Err(io::Error::other(format!("the TLS private key {key} does not belong to the certificate {chain}")))
            }
            Err(error) => {
                Err(io::Error::other(format!("cannot use the TLS certificate {chain} with the key {key}: {error}")))
            }
        }
    }

    pub(super) async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        tokio::time::timeout(HANDSHAKE_TIMEOUT, self.0.accept(stream)).await?
    }
}

fn unreadable(what: &str, file: &Path, error: pem::Error) -> io::Error {
    let cause = match error {
        pem::Error::Io(error) => error.to_string(),
        pem::Error::NoItemsFound => format!("it holds no unencrypted {what} in PEM form"),
        // The parser's own words can quote the file.
        _ => "it is not valid PEM".into(),
    };
    io::Error::other(format!("cannot read the TLS {what} {}: {cause}", file.display()))
}
