//! Which pages may reach the server.
//!
//! A browser lets any page open a WebSocket to any address, and tells the server the page's `Origin`. A site can
//! also point its own name at our address (DNS rebinding), and is then of the same origin as the console: only the
//! `Host` header gives that away.

use std::net::IpAddr;
use std::str::FromStr;

use hyper::http::uri::Authority;

/// The scheme, host and port of a web page, parsed from a text such as `https://app.example.com`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    scheme: String,
    host: String,
    /// Absent if it is the scheme's default.
    port: Option<u16>,
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let origin = text.split_once("://").and_then(|(scheme, authority)| {
            Self::new(scheme, authority.strip_suffix('/').unwrap_or(authority)).filter(|_| !scheme.is_empty())
        });
        origin.ok_or_else(|| "expected a scheme, a host and perhaps a port, such as https://app.example.com".into())
    }
}

impl Origin {
    fn new(scheme: &str, authority: &str) -> Option<Self> {
        let parsed: Authority = authority.parse().ok().filter(|_| !authority.contains(['@', '*']))?;
        let (scheme, host) = (scheme.to_ascii_lowercase(), parsed.host().to_ascii_lowercase());
        let port = if host.len() == authority.len() { None } else { Some(parsed.port_u16()?) };
        let port = port.filter(|port| !matches!((scheme.as_str(), port), ("http", 80) | ("https", 443)));
        (!host.is_empty()).then_some(Self { scheme, host, port })
    }

    fn address(&self) -> Option<IpAddr> {
        self.host.trim_start_matches('[').trim_end_matches(']').parse().ok()
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.address().is_some_and(|address| address.is_loopback())
    }

    /// Takes either scheme, since a proxy may have taken TLS off.
    pub(crate) fn is_served_by(&self, host_header: &str) -> bool {
        Self::new(&self.scheme, host_header).as_ref() == Some(self)
    }
}

/// An address cannot be rebound, so any will do.
pub fn is_known_host(host_header: &str, names: &[String]) -> bool {
    Origin::new("http", host_header).is_some_and(|origin| {
        let is_named = names.iter().any(|name| name.eq_ignore_ascii_case(&origin.host));
        is_named || origin.is_loopback() || origin.address().is_some()
    })
}

pub fn unknown_host_advice(host_header: &str) -> String {
    match Origin::new("http", host_header) {
        Some(Origin { host, .. }) => format!("The host '{host}' is not known here. Add its name with --allow-host"),
        None => "This path needs a Host header with a name or an address".into(),
    }
}
