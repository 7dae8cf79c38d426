//! The way into the decoder for a fuzzer.

use crate::Config;
use crate::chunks::Assembler;
use crate::handshake::{Dialect, Version};
use crate::request::Request;

const VERSIONS: [Version; 4] = [Version(4, 1), Version(4, 4), Version(5, 0), Version(5, 8)];

/// Decodes or refuses any bytes, as a request and as a stream of chunks. The first byte picks the dialect.
pub fn decode_requests(input: &[u8]) {
    let Some((&choice, mut bytes)) = input.split_first() else { return };
    let dialect = Dialect::new(VERSIONS[usize::from(choice) % VERSIONS.len()]);
    let config = Config::default();
    let limits = if choice & 4 == 0 { config.limits } else { config.limits_before_login };
    let _ = Request::decode(bytes, dialect, limits, |_| true);
    let mut assembler = Assembler::default();
    while let Some(message) = assembler.next_message(&mut bytes) {
        let _ = Request::decode(&message, dialect, limits, |_| true);
    }
}
