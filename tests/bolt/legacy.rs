//! Before Bolt 5, a datetime counts its seconds on the local clock. bolt-proto gets that wrong, so these are bytes.

use retegraph_test_support::client::pull_all;

use crate::BINARY;

fn string(text: &str) -> Vec<u8> {
    let header = if text.len() < 16 { vec![0x80 | text.len() as u8] } else { vec![0xD0, text.len() as u8] };
    [header, text.into()].concat()
}

#[test]
fn datetimes_travel_in_local_seconds() {
    let server = BINARY.server();
    let mut client = server.connect();
    let (summer_noon, winter_noon) = (1_719_835_200_i32.to_be_bytes(), 1_704_110_400_i32.to_be_bytes());
    let (oslo, vancouver) = (string("Europe/Oslo"), string("America/Vancouver"));
    let this_winter = 1_797_336_000_i32.to_be_bytes();
    for (text, encoded) in [
        ("2024-07-01T12:00:00.000000005-01:00", [&b"\xB3F\xCA"[..], &summer_noon, b"\x05\xC9\xF1\xF0"].concat()),
        ("2024-07-01T12:00+02:00[Europe/Oslo]", [&b"\xB3f\xCA"[..], &summer_noon, b"\x00", &oslo].concat()),
        ("2024-01-01T12:00+01:00[Europe/Oslo]", [&b"\xB3f\xCA"[..], &winter_noon, b"\x00", &oslo].concat()),
        ("2026-12-15T12:00-07:00[America/Vancouver]", [&b"\xB3f\xCA"[..], &this_winter, b"\x00", &vancouver].concat()),
    ] {
        let query = string(&format!("WITH datetime('{text}') AS at RETURN at = $p, at"));
        client.send_bytes(&[&b"\xB3\x10"[..], &query, b"\xA1\x81p", &encoded, b"\xA0"].concat());
        client.send([pull_all()]).unwrap();
        client.reply().unwrap();
        assert_eq!(client.receive_bytes().unwrap(), [&b"\xB1\x71\x92\xC3"[..], &encoded].concat(), "{text}");
        client.reply().unwrap();
    }
}

#[test]
fn a_zone_may_be_an_offset_as_java_names_it() {
    let server = BINARY.server();
    let mut client = server.connect();
    for (zone, expected) in [("GMT+08:00", Ok("+08:00")), ("UT", Ok("Z")), ("Mars", Err("Unknown time zone 'Mars'"))] {
        let parameter = [&b"\xB3f\x00\x00"[..], &string(zone)].concat();
        client.send_bytes(&[&b"\xB3\x10"[..], &string("RETURN $p.offset"), b"\xA1\x81p", &parameter, b"\xA0"].concat());
        client.send([pull_all()]).unwrap();
        let found = client.reply().and(client.reply());
        let expected = expected.map_err(|cause| format!("Neo.ClientError.Statement.ArgumentError: {cause}"));
        assert_eq!(found, expected.map(|offset| vec![vec![offset.into()]]));
    }
}
