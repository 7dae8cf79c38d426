//! Values written as Cypher literals, for plans and messages.

use std::fmt::{self, Display, Formatter, Write};

use crate::{Point, Value};

/// A name as Cypher must spell it: in backticks unless it is a plain identifier.
pub struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let plain = self.0.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && self.0.chars().all(|c| c.is_alphanumeric() || c == '_');
        if plain { f.write_str(self.0) } else { f.write_str(&backticked(self.0)) }
    }
}

/// A name as Cypher reads it back. Unicode escapes count inside backticks too.
pub fn backticked(name: &str) -> String {
    if !name.contains(['`', '\\']) {
        return ["`", name, "`"].concat();
    }
    let name = if name.contains(r"\u") { name.replace('\\', r"\u005C") } else { name.into() };
    format!("`{}`", name.replace('`', "``"))
}

/// The start of a value or a text, short enough to quote in an error. The rest is never written out.
/// It has 100 characters, or as many as the format's precision.
pub struct Excerpt<T>(pub T);

impl<T: Display> Display for Excerpt<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut start = Start { text: String::new(), characters_left: f.precision().unwrap_or(100) };
        let is_cut = write!(start, "{}", self.0).is_err();
        write!(f, "{}{}", start.text, if is_cut { "..." } else { "" })
    }
}

/// Fails once it is full, which stops the writer.
struct Start {
    text: String,
    characters_left: usize,
}

impl Write for Start {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            self.characters_left = self.characters_left.checked_sub(1).ok_or(fmt::Error)?;
            self.text.push(character);
        }
        Ok(())
    }
}

/// A float as Neo4j's `toString` writes it: `1.0`, `1.0E10`, `NaN`, `Infinity`.
pub fn format_float(float: f64) -> String {
    if float.is_infinite() {
        return if float > 0.0 { "Infinity" } else { "-Infinity" }.into();
    }
    if float.is_nan() || float == 0.0 || (1e-3..1e7).contains(&float.abs()) {
        return format!("{float:?}");
    }
    let scientific = format!("{float:E}");
    if scientific.contains('.') { scientific } else { scientific.replace('E', ".0E") }
}

impl Display for Value {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(bool) => bool.fmt(f),
            Self::Int(int) => int.fmt(f),
            Self::Float(float) => f.write_str(&format_float(*float)),
            Self::String(text) => write_string(f, text),
            Self::Bytes(bytes) => write!(f, "{bytes:?}"),
            Self::List(list) => write_all(f, ['[', ']'], list, |f, item| item.fmt(f)),
            Self::Map(map) => write_all(f, ['{', '}'], map, |f, (key, value)| write!(f, "{}: {value}", Quoted(key))),
            Self::Node(id) => write!(f, "({})", id.0),
            Self::Relationship(id) => write!(f, "[#{}]", id.0),
            Self::Path(path) => {
                write!(f, "({})", path.nodes[0].0)?;
                let mut hops = path.relationships.iter().zip(&path.nodes[1..]);
                hops.try_for_each(|(relationship, node)| write!(f, "-[#{}]-({})", relationship.0, node.0))
            }
            Self::Temporal(temporal) => write!(f, "{}('{temporal}')", temporal.type_name().to_lowercase()),
            Self::Point(point) => point.fmt(f),
        }
    }
}

impl Display for Point {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "point({{srid: {}, x: {}, y: {}", self.srid, format_float(self.x), format_float(self.y))?;
        if let Some(z) = self.z {
            write!(f, ", z: {}", format_float(z))?;
        }
        f.write_str("})")
    }
}

fn write_string(f: &mut Formatter<'_>, text: &str) -> fmt::Result {
    f.write_char('\'')?;
    let mut written = 0;
    for (at, c) in text.char_indices().filter(|(_, c)| matches!(c, '\'' | '\\') || c.is_control()) {
        f.write_str(&text[written..at])?;
        written = at + c.len_utf8();
        match c {
            '\'' | '\\' => write!(f, "\\{c}")?,
            '\n' => f.write_str("\\n")?,
            c => write!(f, "\\u{:04X}", c as u32)?,
        }
    }
    f.write_str(&text[written..])?;
    f.write_char('\'')
}

fn write_all<T>(
    f: &mut Formatter<'_>,
    [open, close]: [char; 2],
    items: &[T],
    write_item: impl Fn(&mut Formatter<'_>, &T) -> fmt::Result,
) -> fmt::Result {
    f.write_char(open)?;
    for (position, item) in items.iter().enumerate() {
        if position > 0 {
            f.write_str(", ")?;
        }
        write_item(f, item)?;
    }
    f.write_char(close)
}
