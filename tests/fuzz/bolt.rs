//! Any bytes, as a request and as a stream of chunks, are decoded or refused. The first byte picks the dialect.
#![no_main]
// The decoder is private to its crate, so its files are compiled here, with all else that they hold.
#![allow(dead_code)]

#[path = "../../protocol/src/chunks.rs"]
mod chunks;
#[path = "../../protocol/src/decode.rs"]
mod decode;
#[path = "../../protocol/src/failure.rs"]
mod failure;
#[path = "../../protocol/src/handshake.rs"]
mod handshake;
#[rustfmt::skip]
#[path = "../../protocol/src/request.rs"]
mod request;
#[path = "../../protocol/src/value.rs"]
mod value;

use failure::Failure;
use handshake::{Dialect, Version};
use request::Request;
use retegraph_protocol::{AccessMode, Config, Limits, QueryId};
use value::{Map, Value};

const VERSIONS: [Version; 4] = [Version(4, 1), Version(4, 4), Version(5, 0), Version(5, 8)];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, mut bytes)) = input.split_first() else { return };
    let dialect = Dialect::new(VERSIONS[usize::from(choice) % VERSIONS.len()]);
    let config = Config::default();
    let limits = if choice & 4 == 0 { config.limits } else { config.limits_before_login };
    let _ = Request::decode(bytes, dialect, limits, |_| true);
    let mut assembler = chunks::Assembler::default();
    while let Some(message) = assembler.next_message(&mut bytes) {
        let _ = Request::decode(&message, dialect, limits, |_| true);
    }
});
