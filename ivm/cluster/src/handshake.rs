//! Opens a link: TLS, then a proof of the shared secret from each end, then the name of the build.
//!
//! A worker's key is made up when it starts and vouches for nothing. Each proof is an HMAC of a value that is unique to
//! the TLS connection, so it is no use to someone who sits in between. The dialler proves first: a stranger at a
//! worker's port gets nothing to guess the secret from.

use std::io::{self, ErrorKind, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ring::hmac;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ClientConfig, ClientConnection, DigitallySignedStruct, ServerConfig, ServerConnection, SignatureScheme};

use crate::link::Link;

const BUILD: &str = env!("RETEGRAPH_BUILD");
const TLS_HANDSHAKE_BYTE: u8 = 0x16;
const REFUSAL: &[u8] = b"Refused: this is a retegraph worker, which only talks to servers that have its secret.\r\n";
const PROOF_BYTES: usize = 32;
/// Sent in place of a proof, to say that the other's was wrong.
const NO_PROOF: [u8; PROOF_BYTES] = [0; PROOF_BYTES];

pub struct Credentials {
    secret: hmac::Key,
    dialling: Arc<ClientConfig>,
    accepting: Arc<ServerConfig>,
    /// With the release of the time zone rules, which expressions depend on too.
    build: String,
}

fn other(error: impl ToString) -> io::Error {
    io::Error::other(error.to_string())
}

impl Credentials {
    pub fn new(secret: &str) -> io::Result<Self> {
        if secret.is_empty() {
            return Err(other("the cluster's secret is empty"));
        }
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is quick to build")]
        let provider: Arc<CryptoProvider> = Arc::new(rustls::crypto::ring::default_provider());
        let private = Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new()).map_err(other)?;
        let public = Ed25519KeyPair::from_pkcs8(private.as_ref()).map_err(other)?.public_key().as_ref().to_vec();
        let key = provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(private.as_ref().to_vec()).into());
        let key = SingleCertAndKey::from(CertifiedKey::new(vec![public.into()], key.map_err(other)?));

        let accepting = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[&TLS13]);
        let mut accepting = accepting.map_err(other)?.with_no_client_auth().with_cert_resolver(Arc::new(key));
        accepting.send_tls13_tickets = 0;
        let dialling =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13]).map_err(other)?;
        let dialling = dialling.dangerous().with_custom_certificate_verifier(Arc::new(AnyKey)).with_no_client_auth();
        let secret = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        let build = format!("{BUILD}, time zones {}", retegraph_storage::Region::rules_version());
        Ok(Self { secret, dialling: dialling.into(), accepting: accepting.into(), build })
    }

    pub fn dial(&self, address: &str, timeout: Duration) -> io::Result<Arc<Link>> {
        let mut socket = Err(other("its name has no address"));
        for candidate in address.to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&candidate, timeout));
        }
        let tls = ClientConnection::new(self.dialling.clone(), ServerName::try_from("worker").map_err(other)?);
        let link = Link::new(socket?, tls.map_err(other)?.into(), Instant::now() + timeout)?;
        self.prove(&link, b"dialler")?;
        self.verify(&link, b"worker")?;
        self.compare_builds(link)
    }

    pub fn accept(&self, mut socket: TcpStream, timeout: Duration) -> io::Result<Arc<Link>> {
        let (deadline, mut first) = (Instant::now() + timeout, [0]);
        socket.set_read_timeout(Some(timeout))?;
        // A process that is paused and resumed has the wait interrupted.
        let count = loop {
            match socket.peek(&mut first) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => break outcome?,
            }
        };
        if count == 0 || first[0] != TLS_HANDSHAKE_BYTE {
            // Closing with unread bytes would reset the connection, and lose the refusal.
            let _ = io::Read::read(&mut socket, &mut [0; 4096]);
            socket.write_all(REFUSAL)?;
            return Err(other("it does not speak the cluster's protocol"));
        }
        let link = Link::new(socket, ServerConnection::new(self.accepting.clone()).map_err(other)?.into(), deadline)?;
        self.verify(&link, b"dialler").inspect_err(|_| _ = link.write(&[&NO_PROOF]))?;
        self.prove(&link, b"worker")?;
        self.compare_builds(link)
    }

    fn prove(&self, link: &Link, role: &[u8]) -> io::Result<()> {
        link.write(&[hmac::sign(&self.secret, &[&link.binding()?, role].concat()).as_ref()])
    }

    fn verify(&self, link: &Link, role: &[u8]) -> io::Result<()> {
        let mut proof = NO_PROOF;
        link.read(&mut proof)?;
        hmac::verify(&self.secret, &[&link.binding()?, role].concat(), &proof)
            .map_err(|_| io::Error::new(ErrorKind::PermissionDenied, "it has another RETEGRAPH_CLUSTER_SECRET"))
    }

    fn compare_builds(&self, link: Link) -> io::Result<Arc<Link>> {
        link.send(self.build.as_bytes())?;
        match String::from_utf8_lossy(&link.receive()?) {
            theirs if theirs == self.build => Ok(Arc::new(link)),
            theirs => Err(io::Error::new(
                ErrorKind::PermissionDenied,
                format!("it is the build {theirs:?}, and this is {:?}. Use the same binary and time zones", self.build),
            )),
        }
    }
}

/// Takes the certificate for a bare Ed25519 key, which the other end must hold.
#[derive(Debug)]
struct AnyKey;

impl ServerCertVerifier for AnyKey {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOfferedOrEnabled.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let verified = UnparsedPublicKey::new(&ED25519, key).verify(message, signed.signature());
        verified
            .map(|()| HandshakeSignatureValid::assertion())
            .map_err(|_| rustls::CertificateError::BadSignature.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(60);

    fn listen() -> (TcpListener, String) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        (listener, address)
    }

    /// The errors of the dialler and of the worker.
    fn meet(dialler: Credentials, worker: Credentials) -> [Option<String>; 2] {
        let (listener, address) = listen();
        let accepted = std::thread::spawn(move || worker.accept(listener.accept().unwrap().0, TIMEOUT));
        [dialler.dial(&address, TIMEOUT), accepted.join().unwrap()].map(|link| link.err().map(|it| it.to_string()))
    }

    #[test]
    fn both_ends_refuse_another_secret_or_build() {
        let with = |secret| Credentials::new(secret).unwrap();
        assert_eq!(meet(with("one"), with("one")), [None, None]);
        assert!(meet(with("one"), with("two")).iter().all(|error| error.as_ref().unwrap().contains("SECRET")));
        let errors = meet(with("one"), Credentials { build: "older".into(), ..with("one") });
        assert!(errors.iter().all(|error| error.as_ref().unwrap().contains("\"older\"")));
    }

    #[test]
    fn a_proof_is_good_only_on_its_own_connection_and_for_its_own_role() {
        let ((listener, address), credentials) = (listen(), Credentials::new("one").unwrap());
        let (proofs, seen) = std::sync::mpsc::channel();
        let accepting = credentials.accepting.clone();
        // A false worker, which answers each proof with that very proof.
        std::thread::spawn(move || {
            for socket in listener.incoming().take(2) {
                let tls = ServerConnection::new(accepting.clone()).unwrap();
                let (link, mut proof) =
                    (Link::new(socket.unwrap(), tls.into(), Instant::now() + TIMEOUT).unwrap(), NO_PROOF);
                link.read(&mut proof).and_then(|()| link.write(&[&proof])).unwrap();
                proofs.send(proof).unwrap();
            }
        });
        (0..2).for_each(|_| {
            assert_eq!(credentials.dial(&address, TIMEOUT).err().unwrap().kind(), ErrorKind::PermissionDenied)
        });
        assert_ne!(seen.recv().unwrap(), seen.recv().unwrap());
    }
}
