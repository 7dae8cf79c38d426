//! JSON on one line, for the log and the shell. It escapes more than JSON asks for: whatever a terminal would act on.

use std::io::{self, Write};

use retegraph_storage::format_float;
use serde::{Serialize, Serializer};
use serde_json::ser::{CharEscape, CompactFormatter, Formatter};

use crate::terminal::printable;

/// An object whose entries keep their order.
pub struct Object<Key, Value>(pub Vec<(Key, Value)>);

impl<Key: Serialize, Value: Serialize> Serialize for Object<Key, Value> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

pub fn compact(value: &impl Serialize) -> String {
    write(value, Layout { space: "" })
}

/// With a space after each comma and colon.
pub fn spaced(value: &impl Serialize) -> String {
    write(value, Layout { space: " " })
}

fn write(value: &impl Serialize, layout: Layout) -> String {
    let mut bytes = Vec::new();
    let mut serializer = serde_json::Serializer::with_formatter(&mut bytes, layout);
    value.serialize(&mut serializer).expect("keys are strings, and a vector takes any bytes");
    String::from_utf8(bytes).expect("JSON is UTF-8")
}

struct Layout {
    space: &'static str,
}

impl Formatter for Layout {
    fn write_f64<W: ?Sized + Write>(&mut self, out: &mut W, value: f64) -> io::Result<()> {
        out.write_all(format_float(value).as_bytes())
    }

    fn write_string_fragment<W: ?Sized + Write>(&mut self, out: &mut W, fragment: &str) -> io::Result<()> {
        out.write_all(printable(fragment).as_bytes())
    }

    fn write_char_escape<W: ?Sized + Write>(&mut self, out: &mut W, escape: CharEscape) -> io::Result<()> {
        let control = match escape {
            CharEscape::Backspace => '\u{8}',
            CharEscape::FormFeed => '\u{c}',
            CharEscape::AsciiControl(byte) => char::from(byte),
            _ => return CompactFormatter.write_char_escape(out, escape),
        };
        self.write_string_fragment(out, control.encode_utf8(&mut [0; 4]))
    }

    fn begin_array_value<W: ?Sized + Write>(&mut self, out: &mut W, is_first: bool) -> io::Result<()> {
        if is_first { Ok(()) } else { write!(out, ",{}", self.space) }
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, is_first: bool) -> io::Result<()> {
        self.begin_array_value(out, is_first)
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        write!(out, ":{}", self.space)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_character_that_a_terminal_acts_on_is_left_and_none_is_lost() {
        let text: String = ('\0'..='\u{2070}').collect();
        let written = compact(&Object(vec![(&text, &text)]));
        assert!(!written.contains(crate::terminal::is_unprintable));
        assert_eq!(serde_json::from_str::<serde_json::Value>(&written).unwrap()[&text], text);
    }
}
