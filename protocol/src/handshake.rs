//! Agreeing on a version: the client sends a magic number and four proposals, best first.

use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub(crate) const MAGIC: [u8; 4] = [0x60, 0x60, 0xB0, 0x17];
const HTTP_STARTS: [&[u8; 4]; 7] = [b"GET ", b"POST", b"HEAD", b"PUT ", b"OPTI", b"DELE", b"PATC"];
const HTTP_REFUSAL: &[u8] = b"HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nConnection: close\r\n\r\n\
    This port speaks Bolt, not HTTP. Connect with a Neo4j driver and a bolt:// address.\n";

/// Major and minor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(pub u8, pub u8);

impl Version {
    fn is_supported(self) -> bool {
        // 5.5 was withdrawn; no server speaks it.
        matches!(self, Version(4, 1..=4) | Version(5, 0..=4 | 6..=8))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// What decides how values and messages are encoded.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dialect {
    pub version: Version,
    /// Datetimes count seconds in UTC, not on the local clock. Clients of 4.3 and 4.4 can ask for it.
    pub utc: bool,
}

impl Dialect {
    pub fn new(version: Version) -> Self {
        Dialect { version, utc: version >= Version(5, 0) }
    }

    pub fn since(self, major: u8, minor: u8) -> bool {
        self.version >= Version(major, minor)
    }
}

pub(crate) async fn negotiate(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<Version> {
    let refusal = |cause| io::Error::new(io::ErrorKind::InvalidData, cause);
    let mut magic = [0; 4];
    stream.read_exact(&mut magic).await?;
    if HTTP_STARTS.contains(&&magic) {
        stream.write_all(HTTP_REFUSAL).await?;
        return Err(refusal("the client sent an HTTP request to the Bolt port"));
    }
    if magic != MAGIC {
        return Err(refusal("the client did not start with a Bolt handshake"));
    }
    let mut proposals = [0; 16];
    stream.read_exact(&mut proposals).await?;
    let version = choose(&proposals);
    let Version(major, minor) = version.unwrap_or(Version(0, 0));
    stream.write_all(&[0, 0, minor, major]).await?;
    stream.flush().await?;
    version.ok_or_else(|| refusal("the client offered no Bolt version among 4.1 to 4.4 and 5.0 to 5.8"))
}

/// A proposal is: reserved, how many earlier minor versions also do, minor, major.
fn choose(proposals: &[u8; 16]) -> Option<Version> {
    proposals.chunks_exact(4).find_map(|proposal| {
        let (range, newest, major) = (proposal[1], proposal[2], proposal[3]);
        (newest.saturating_sub(range)..=newest).rev().map(|minor| Version(major, minor)).find(|v| v.is_supported())
    })
}
