//! Any bytes, as a request and as a stream of chunks, are decoded or refused.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| retegraph_protocol::fuzz::decode_requests(input));
