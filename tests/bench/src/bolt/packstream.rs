//! PackStream for the values that the benchmarks send and receive: no graph elements and no times.

use anyhow::{Context, Result, bail};
use retegraph::{Map, Value};

/// The markers for a size below 16, and for one of one byte. Those for two and four bytes follow the latter.
type Markers = (u8, u8);
const STRING: Markers = (0x80, 0xD0);
const LIST: Markers = (0x90, 0xD4);
const MAP: Markers = (0xA0, 0xD8);

fn put<const N: usize>(out: &mut Vec<u8>, marker: u8, bytes: [u8; N]) {
    out.push(marker);
    out.extend(bytes);
}

fn put_size(out: &mut Vec<u8>, (tiny, sized): Markers, size: usize) {
    match size {
        ..16 => out.push(tiny | size as u8),
        16..256 => put(out, sized, [size as u8]),
        _ => put(out, sized + 2, (size as u32).to_be_bytes()),
    }
}

pub fn put_text(out: &mut Vec<u8>, text: &str) {
    put_size(out, STRING, text.len());
    out.extend(text.as_bytes());
}

pub fn put_map(out: &mut Vec<u8>, map: &Map) -> Result<()> {
    put_size(out, MAP, map.len());
    map.iter().try_for_each(|(key, value)| {
        put_text(out, key);
        put_value(out, value)
    })
}

fn put_value(out: &mut Vec<u8>, value: &Value) -> Result<()> {
    match value {
        Value::Null => out.push(0xC0),
        Value::Bool(truth) => out.push(0xC2 + u8::from(*truth)),
        Value::Int(tiny @ -16..128) => out.push(*tiny as u8),
        Value::Int(number) => match i32::try_from(*number) {
            Ok(number) => put(out, 0xCA, number.to_be_bytes()),
            Err(_) => put(out, 0xCB, number.to_be_bytes()),
        },
        Value::String(text) => put_text(out, text),
        Value::List(items) => {
            put_size(out, LIST, items.len());
            items.iter().try_for_each(|item| put_value(out, item))?;
        }
        Value::Map(map) => put_map(out, map)?,
        other => bail!("cannot send {other}"),
    }
    Ok(())
}

fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (bytes, rest) = input.split_first_chunk().context("a message ends early")?;
    *input = rest;
    Ok(*bytes)
}

fn take_size(input: &mut &[u8], marker: u8) -> Result<usize> {
    Ok(match (marker, marker & 3) {
        (..0xD0, _) => usize::from(marker & 15),
        (_, 0) => u8::from_be_bytes(take(input)?).into(),
        (_, 1) => u16::from_be_bytes(take(input)?).into(),
        _ => u32::from_be_bytes(take(input)?) as usize,
    })
}

pub fn take_value(input: &mut &[u8]) -> Result<Value> {
    let [marker] = take(input)?;
    Ok(match marker {
        ..0x80 | 0xF0.. => Value::Int((marker as i8).into()),
        0xC0 => Value::Null,
        0xC1 => Value::Float(f64::from_be_bytes(take(input)?)),
        0xC2 | 0xC3 => Value::Bool(marker == 0xC3),
        0xC8 => Value::Int(i8::from_be_bytes(take(input)?).into()),
        0xC9 => Value::Int(i16::from_be_bytes(take(input)?).into()),
        0xCA => Value::Int(i32::from_be_bytes(take(input)?).into()),
        0xCB => Value::Int(i64::from_be_bytes(take(input)?)),
        0x80..0x90 | 0xD0..=0xD2 => {
            let size = take_size(input, marker)?;
            std::str::from_utf8(input.split_off(..size).context("a string ends early")?)?.into()
        }
        0x90..0xA0 | 0xD4..=0xD6 => (0..take_size(input, marker)?).map(|_| take_value(input)).collect::<Result<_>>()?,
        0xA0..0xB0 | 0xD8..=0xDA => {
            let entries = (0..take_size(input, marker)?).map(|_| match take_value(input)? {
                Value::String(key) => Ok((key, take_value(input)?)),
                other => bail!("{other} is not a key"),
            });
            Value::Map(entries.collect::<Result<_>>()?)
        }
        _ => bail!("cannot receive a value marked {marker:#X}"),
    })
}
