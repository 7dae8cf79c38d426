//! Our decoder and record writer, against bolt-proto and against bytes taken from the specification's layouts.

use bolt_proto::value::{Duration, Node, Path, Point2D, Point3D, Relationship, UnboundRelationship};
use bolt_proto::{Message, Value};
use chrono::{FixedOffset, NaiveDate};
use retegraph_protocol::Config;

use crate::client::*;

async fn only_value(client: &mut Client, run: &[u8]) -> Vec<u8> {
    client.expect(&[run, PULL_ALL], "ok").await;
    let record = client.receive_bytes().await;
    client.success().await;
    record.strip_prefix(b"\xB1\x71\x91").unwrap().to_vec()
}

#[tokio::test]
async fn values_come_back_as_bolt_proto_encodes_them() {
    let moment = NaiveDate::from_ymd_opt(1969, 7, 20).unwrap().and_hms_nano_opt(20, 17, 40, 5).unwrap();
    let mut values: Vec<Value> = vec![Value::Null, true.into(), false.into(), (-1.5).into(), "żółć".into()];
    values.extend([moment.into(), moment.date().into(), moment.time().into(), Duration::new(1, -2, 3, 4).into()]);
    values.push(Value::Time(moment.time(), FixedOffset::west_opt(3600).unwrap()));
    values.extend([Point2D::new(7203, 1.0, 2.0).into(), Point3D::new(9157, 1.0, 2.0, 3.0).into()]);
    for edge in [4, 7, 15, 31, 62].map(|bits| 1_i64 << bits) {
        values.extend([edge - 1, edge, -edge, -edge - 1].map(Value::from));
    }
    for length in [0, 15, 16, 255, 256, 65_535, 65_536] {
        values.extend(["x".repeat(length).into(), Value::Bytes(vec![7; length]), vec![Value::Null; length].into()]);
        values.push(Value::Map((0..length).map(|key| (key.to_string(), 1.into())).collect()));
    }
    let encoded = encode(Value::List(values));
    for version in [(4, 4), LATEST] {
        assert!(only_value(&mut Client::new(version).await, &echo(&encoded)).await == encoded);
    }
}

#[tokio::test]
async fn bolt_proto_reads_our_graph_elements() {
    let none = Metadata::new;
    let node = |id, properties| Node::new(id, vec!["A".into()], properties);
    let step = |id| UnboundRelationship::new(id, "T".into(), none());
    let expected = Value::List(vec![
        node(1, Metadata::from([("k".into(), 5.into())])).into(),
        Relationship::new(7, 1, 20, "T".into(), none()).into(),
        Path::new((0..3).map(|id| node(id, none())).collect(), vec![step(0), step(1)], vec![1, 1, -2, 2]).into(),
    ]);
    let mut client = Client::new((4, 4)).await;
    client.expect(&[&run("graph"), PULL_ALL], "ok").await;
    let Message::Record(record) = client.receive().await else { panic!("expected a record") };
    assert_eq!(record.fields(), [expected]);
}

#[tokio::test]
async fn bolt_5_adds_element_ids() {
    let expected: [&[u8]; 5] = [
        b"\x93\xB4N\x01\x91\x81A\xA1\x81k\x05\x82n1",
        b"\xB8R\x07\x01\x14\x81T\xA0\x82r7\x82n1\x83n20",
        b"\xB3P\x93\xB4N\x00\x91\x81A\xA0\x82n0\xB4N\x01\x91\x81A\xA0\x82n1\xB4N\x02\x91\x81A\xA0\x82n2",
        b"\x92\xB4r\x00\x81T\xA0\x82r0\xB4r\x01\x81T\xA0\x82r1",
        b"\x94\x01\x01\xFE\x02",
    ];
    let mut client = Client::new((5, 0)).await;
    assert_eq!(only_value(&mut client, &run("graph")).await, expected.concat());
}

#[tokio::test]
async fn datetimes_are_legacy_unless_the_version_or_a_patch_says_utc() {
    let legacy = b"\x92\xB3F\x64\x05\x3C\xB3f\x64\x05\x8AAsia/Tokyo";
    let utc = b"\x92\xB3I\x64\x05\x3C\xB3i\x64\x05\x8AAsia/Tokyo";
    for version in VERSIONS {
        let encoded = if version >= (5, 0) { utc } else { legacy };
        assert_eq!(only_value(&mut Client::new(version).await, &echo(encoded)).await, encoded);
    }
    for (version, patched) in [((4, 2), false), ((4, 3), true), ((4, 4), true)] {
        let mut client = Client::handshake(version, Config::default()).await;
        let hello = request(0x01, [map([("credentials", "secret".into()), ("patch_bolt", vec!["utc"].into())])]);
        assert_eq!(client.call(&hello).await.contains_key("patch_bolt"), patched);
        let encoded = if patched { utc } else { legacy };
        assert_eq!(only_value(&mut client, &echo(encoded)).await, encoded);
    }
}
