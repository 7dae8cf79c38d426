//! A blocking HTTP client that sends just what it is told to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use retegraph_test_support::client::GIVE_UP;

pub struct Reply {
    pub status: u16,
    headers: Vec<String>,
    pub body: String,
}

pub fn dial(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(GIVE_UP)).unwrap();
    stream
}

pub fn get(address: &str, path: &str) -> Reply {
    get_with(address, path, &[])
}

/// `Host` is the address, unless `headers` has it.
pub fn get_with(address: &str, path: &str, headers: &[&str]) -> Reply {
    let has_host = headers.iter().any(|header| header.starts_with("Host:"));
    let host = if has_host { String::new() } else { format!("Host: {address}\r\n") };
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    exchange(dial(address), &format!("GET {path} HTTP/1.1\r\n{host}{headers}\r\n"))
}

/// `account` is `user/password`.
pub fn basic(account: &str) -> String {
    format!("Authorization: Basic {}", BASE64_STANDARD.encode(account.replacen('/', ":", 1)))
}

pub fn exchange(mut stream: impl Read + Write, request: &str) -> Reply {
    stream.write_all(request.as_bytes()).unwrap();
    let mut input = BufReader::new(stream);
    let headers: Vec<_> = (&mut input).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let mut reply = Reply { status: headers[0][9..12].parse().unwrap(), headers, body: String::new() };
    let length = reply.header("content-length").map_or(0, |length| length.parse().unwrap());
    input.take(length).read_to_string(&mut reply.body).unwrap();
    reply
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}
