//! The server's side of TLS.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{CertificateError, Error, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const SUPPORTED_KEYS: &str = "it is damaged, or of a kind that is not supported. \
    Use RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519";

/// A certificate chain and its private key.
#[derive(Clone)]
pub struct Tls {
    chain: PathBuf,
    key: PathBuf,
    acceptor: Arc<RwLock<TlsAcceptor>>,
}

impl Tls {
    /// The chain starts with the server's own certificate. The key must not be encrypted.
    pub fn from_pem_files(chain: &Path, key: &Path) -> io::Result<Self> {
        Ok(Self { chain: chain.into(), key: key.into(), acceptor: Arc::new(RwLock::new(Self::read(chain, key)?)) })
    }

    /// Reads the files again, for the connections that come from now on.
    pub(super) fn reload(&self) -> io::Result<()> {
        let acceptor = Self::read(&self.chain, &self.key)?;
        *self.acceptor.write() = acceptor;
        Ok(())
    }

    fn read(chain: &Path, key: &Path) -> io::Result<TlsAcceptor> {
        let certificates = CertificateDer::pem_file_iter(chain)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
            .map_err(|error| unreadable("certificate", chain, error))?;
        let private_key = PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable("private key", key, error))?;
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is quick to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        if provider.key_provider.load_private_key(private_key.clone_key()).is_err() {
            let message = format!("cannot use the TLS private key {}: {SUPPORTED_KEYS}", key.display());
            return Err(io::Error::other(message));
        }
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, private_key));
        let (chain, key) = (chain.display(), key.display());
        match config {
            Ok(config) => Ok(TlsAcceptor::from(Arc::new(config))),
            Err(Error::InconsistentKeys(_)) => {
                Err(io::Error::other(format!("the TLS private key {key} does not belong to the certificate {chain}")))
            }
            Err(Error::InvalidCertificate(error)) => {
                Err(io::Error::other(format!("cannot use the TLS certificate {chain}: {}", flaw(&error))))
            }
            Err(error) => {
                Err(io::Error::other(format!("cannot use the TLS certificate {chain} with the key {key}: {error}")))
            }
        }
    }

    pub(super) async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let handshake = self.acceptor.read().accept(stream);
        tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await?
    }
}

fn flaw(error: &CertificateError) -> String {
    // rustls has no variant for the version, and passes on the name of its parser's error.
    if format!("{error:?}").contains("UnsupportedCertVersion") {
        return "it is not of X.509 version 3. Issue it again with an extension such as subjectAltName, \
            which `openssl x509 -req` takes from -extfile"
            .into();
    }
    format!("it is not a valid X.509 certificate ({error}). Issue it again")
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
