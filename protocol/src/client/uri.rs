//! Where a server is, and how far to trust it.

use std::str::FromStr;

const DEFAULT_PORT: u16 = 7687;

/// `bolt://host:port` or `neo4j://host:port`, with `+s` or `+ssc` after the scheme for TLS.
/// This client does not route, so the two schemes mean the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) security: Security,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Security {
    Plain,
    Verified,
    AnyCertificate,
}

impl Uri {
    /// `host:port`
    pub fn address(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl FromStr for Uri {
    /// It never repeats the text, which could hold a password.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").ok_or("it must have the form bolt://host:port")?;
        let security = match scheme.to_ascii_lowercase().as_str() {
            "bolt" | "neo4j" => Security::Plain,
            "bolt+s" | "neo4j+s" => Security::Verified,
            "bolt+ssc" | "neo4j+ssc" => Security::AnyCertificate,
            _ => return Err("its scheme must be bolt or neo4j, with +s or +ssc for TLS"),
        };
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        if authority.contains('@') {
            return Err("it must not hold a user or a password");
        }
        if authority.contains(['/', '?', '#']) {
            return Err("nothing may follow its host and port");
        }
        let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((host, port)) => (host, port.parse().map_err(|_| "its port must be a number up to 65535")?),
            None => (authority, DEFAULT_PORT),
        };
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        if bracketed.map_or(host.is_empty() || host.contains([':', '[', ']']), str::is_empty) {
            return Err("its host must be a name, an IPv4 address, or an IPv6 address in brackets");
        }
        Ok(Uri { host: bracketed.unwrap_or(host).into(), port, security })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forms() {
        for (text, host, port, security) in [
            ("bolt://localhost", "localhost", 7687, Security::Plain),
            ("NEO4J+s://127.0.0.1:1/", "127.0.0.1", 1, Security::Verified),
            ("bolt+ssc://[::1]:2", "::1", 2, Security::AnyCertificate),
            ("neo4j://[::1]", "::1", 7687, Security::Plain),
        ] {
            assert_eq!(text.parse(), Ok(Uri { host: host.into(), port, security }));
        }
        for (text, cause) in [
            ("localhost:7687", "form"),
            ("http://localhost", "scheme"),
            ("bolt://ada:secret@localhost", "password"),
            ("bolt://localhost/db", "follow"),
            ("bolt://localhost:70000", "port"),
            ("bolt://", "host"),
            ("bolt://::1", "brackets"),
        ] {
            assert!(text.parse::<Uri>().unwrap_err().contains(cause), "{text}");
        }
    }
}
