use super::*;
use crate::Config;
use crate::handshake::Version;

fn run_with(parameter: &[u8]) -> Vec<u8> {
    [b"\xB3\x10\x81q\xA1\x81p", parameter, b"\xA0"].concat()
}

fn decode(parameter: &[u8], version: Version) -> Result<Value> {
    match Request::decode(&run_with(parameter), Dialect::new(version), Config::default().limits, |_| true)? {
        Request::Run { mut parameters, .. } => Ok(parameters.remove(0).1),
        other => panic!("decoded as {}", other.name()),
    }
}

#[test]
fn bad_values_name_their_cause() {
    let deep = [vec![0x91; 5000], vec![1]].concat();
    let same_bytes_claimed_again = [b"\xD6\x00\x10\x00\x00".repeat(100), vec![1; 1 << 20]].concat();
    let cases: [(&[u8], &str, bool); 11] = [
        (b"\xD6\xFF\xFF\xFF\xFF", "declares a length of 4294967295", true),
        (&deep, "nested deeper", true),
        (&same_bytes_claimed_again, "bytes of memory", true),
        (b"\x82\xC3\x28", "not UTF-8", true),
        (b"\xA1\x01\x01", "map key is an integer", true),
        (b"\xC4", "0xC4 is not a PackStream marker", true),
        (b"\xCB\x01", "ends in the middle", true),
        (b"\x01\xA0", "follow its last field", true),
        (b"\xB3F\x01\x01\x01", "Bolt 5.0 has no structure 0x46", true),
        (b"\xB1t\xFF", "out of range: -1", false),
        (b"\xB3N\x01\x90\xA0", "cannot be sent as parameters", false),
    ];
    for (parameter, cause, closes) in cases {
        let failure = decode(parameter, Version(5, 0)).unwrap_err();
        assert!(failure.message.contains(cause), "{failure} should say {cause}");
        assert_eq!(failure.breaks_protocol(), closes, "{failure}");
    }
}

#[test]
fn a_legacy_datetime_in_a_zone_is_a_clock_reading() {
    let expected = Value::LocalDateTimeInZone { seconds: 7, nanos: 0, zone: "Europe/Oslo".into() };
    assert_eq!(decode(b"\xB3f\x07\x00\x8BEurope/Oslo", Version(4, 4)), Ok(expected));
}

#[test]
fn mutated_requests_are_decoded_or_refused() {
    let seed = 0xB017;
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let originals = [
        b"\xB1\x01\xA3\x86scheme\x85basic\x87routing\xA1\x87address\x81a\x8Apatch_bolt\x91\x83utc".to_vec(),
        b"\xB1\x11\xA3\x84mode\x81r\x8Atx_timeout\xC9\x01\x00\x89bookmarks\x91\x81b".to_vec(),
        b"\xB1\x3F\xA2\x81n\xFF\x83qid\x02".to_vec(),
        b"\xB3\x66\xA1\x87address\x81a\x90\xA1\x82db\x81d".to_vec(),
        run_with(b"\x95\xC0\xC3\xCC\x02ab\xD0\x01c\xD8\x01\x81k\xD5\x00\x01\xCA\x01\x02\x03\x04"),
        run_with(
            b"\x92\xB3f\xCB\x00\x00\x07\x77\x9A\x0A\x6B\x7F\x01\x8AAsia/Tokyo\xB3F\xCB\x80\0\0\0\0\0\0\x01\x01\x01",
        ),
        run_with(b"\x94\xB3i\x01\x01\x83UTC\xB2T\x01\x01\xB4E\x01\x02\x03\x04\xB3X\x01\xC1abcdefgh\xC1abcdefgh"),
    ];
    let (mut decoded, mut refused) = (0, 0);
    for _ in 0..200_000 {
        let mut message = originals[random.usize(..originals.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..message.len());
            match random.u8(..5) {
                0 => message.insert(at, random.u8(..)),
                1 if message.len() > 1 => drop(message.remove(at)),
                2 => message.truncate(at + 1),
                3 => message[at] ^= 1 << random.u8(..8),
                _ => message[at] = random.u8(..),
            }
        }
        let version = [Version(4, 1), Version(4, 3), Version(4, 4), Version(5, 8)][random.usize(..4)];
        match Request::decode(&message, Dialect::new(version), Config::default().limits_when(random.bool()), |_| true) {
            Ok(_) => decoded += 1,
            Err(failure) => {
                assert!(failure.code.starts_with("Neo.ClientError."), "{failure} for {message:02X?}");
                refused += 1;
            }
        }
    }
    assert!(decoded > 10_000 && refused > 10_000, "{decoded} decoded, {refused} refused");
}
