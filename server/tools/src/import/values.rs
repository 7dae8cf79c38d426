//! From a field's text to a value of its column's type. Text that could mean two values is refused.

use retegraph_query::functions::{Environment, Function};
use retegraph_storage::{Map, Text, Value};

const TYPE_NAMES: &str = "string, char, boolean, byte, short, int, long, float, double, \
    date, time, localtime, datetime, localdatetime, duration and point, each also with []";

pub struct ValueType {
    scalar: Scalar,
    is_array: bool,
    /// The time zone, or the coordinate system, of values that name none, with the name of that option.
    pub option: Option<(&'static str, Text)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Scalar {
    String,
    Char,
    Boolean,
    Byte,
    Integer,
    Float,
    /// `unzoned` reads the same without a time zone, for the types that have one.
    Temporal {
        read: Function,
        unzoned: Option<Function>,
        example: &'static str,
    },
    Point(Function),
    /// What an array column cannot hold. `retegraph export` writes it.
    Empty,
}

pub struct Converter {
    pub array_delimiter: char,
    pub trim_strings: bool,
    pub environment: Environment,
}

fn function(name: &str) -> Function {
    Function::find(name).expect("each type's constructor is built in")
}

impl ValueType {
    /// `name` is in lower case.
    pub fn named(name: &str) -> Result<Self, String> {
        let item = name.strip_suffix("[]").unwrap_or(name);
        let temporal = |unzoned: Option<&str>, example| Scalar::Temporal {
            read: function(item),
            unzoned: unzoned.map(function),
            example,
        };
        let scalar = match item {
            "string" => Scalar::String,
            "char" => Scalar::Char,
            "boolean" => Scalar::Boolean,
            "byte" => Scalar::Byte,
            "short" | "int" | "integer" | "long" => Scalar::Integer,
            "float" | "double" => Scalar::Float,
            "date" => temporal(None, "2024-01-31"),
            "localtime" => temporal(None, "18:30:00"),
            "time" => temporal(Some("localtime"), "18:30:00+01:00"),
            "localdatetime" => temporal(None, "2024-01-31T18:30:00"),
            "datetime" => temporal(Some("localdatetime"), "2024-01-31T18:30:00+01:00"),
            "duration" => temporal(None, "P1DT2H"),
            "empty" if item == name => Scalar::Empty,
            "point" => Scalar::Point(function(item)),
            _ => return Err(format!("{} is not a type. The types are {TYPE_NAMES}", excerpt(name))),
        };
        Ok(Self { scalar, is_array: item != name, option: None })
    }

    pub fn option_names(&self) -> &'static [&'static str] {
        match self.scalar {
            Scalar::Temporal { unzoned: Some(_), .. } => &["timezone"],
            Scalar::Point(_) => &["crs", "srid"],
            _ => &[],
        }
    }

    pub fn is_text(&self) -> bool {
        matches!(self.scalar, Scalar::String | Scalar::Char)
    }
}

impl Converter {
    pub fn string<'a>(&self, text: &'a str) -> &'a str {
        if self.trim_strings { text.trim() } else { text }
    }

    /// A blank field is null, unless its type is text. An empty array is null too, as in neo4j-admin.
    pub fn value(&mut self, kind: &ValueType, text: &str) -> Result<Value, String> {
        let is_blank = text.trim_start().is_empty();
        if !kind.is_array {
            let is_missing =
                is_blank && kind.scalar != Scalar::String && (kind.scalar != Scalar::Char || text.is_empty());
            return if is_missing { Ok(Value::Null) } else { self.scalar(kind, text) };
        }
        if text.is_empty() || (is_blank && !kind.is_text()) {
            return Ok(Value::Null);
        }
        let items = text.split(self.array_delimiter);
        let items: Vec<Value> = items.map(|item| self.scalar(kind, item)).collect::<Result<_, _>>()?;
        Ok(match kind.scalar {
            Scalar::Byte => {
                Value::Bytes(Vec::from_iter(items.iter().filter_map(Value::as_int).map(|byte| byte as u8)).into())
            }
            _ => items.into(),
        })
    }

    fn scalar(&mut self, kind: &ValueType, text: &str) -> Result<Value, String> {
        let refusal = |expected: &str| format!("{} is not {expected}", excerpt(text));
        match kind.scalar {
            Scalar::String => Ok(self.string(text).into()),
            Scalar::Char => text.parse::<char>().map(|_| text.into()).map_err(|_| refusal("one character")),
            Scalar::Boolean if text.trim().eq_ignore_ascii_case("true") => Ok(true.into()),
            Scalar::Boolean if text.trim().eq_ignore_ascii_case("false") => Ok(false.into()),
            Scalar::Boolean => Err(refusal("true or false")),
            Scalar::Byte => match integer(text)? {
                byte @ -128..=255 => Ok(byte.into()),
                _ => Err(refusal("a byte")),
            },
            Scalar::Empty => match text {
                "list" => Ok(Vec::new().into()),
                "bytes" => Ok(Value::Bytes(Vec::new().into())),
                "item" => Ok(Value::from_iter([""])),
                _ => Err(refusal("list, bytes or item")),
            },
            Scalar::Integer => integer(text).map(Value::Int),
            Scalar::Float => float(text).map(Value::Float),
            Scalar::Temporal { read, unzoned, example } => {
                // Databases and spreadsheets put a space between date and time.
                let iso = [Value::from(text.trim().replacen(' ', "T", 1))];
                let local = kind
                    .option
                    .as_ref()
                    .and_then(|(_, zone)| Some((unzoned?.call(&iso, &mut self.environment).ok()?, zone)));
                match local {
                    Some((local, zone)) => self.call(read, [(read.name, local), ("timezone", zone.clone().into())]),
                    None => read
                        .call(&iso, &mut self.environment)
                        .map_err(|_| refusal(&format!("a {} in the form of ISO 8601, such as {example}", read.name))),
                }
            }
            Scalar::Point(read) => {
                let mut entries = Vec::new();
                for (key, text) in options_in_braces(text.trim())? {
                    // APOC exports a point of two dimensions with this entry.
                    if key == "height" && text == "null" {
                        continue;
                    }
                    let value = point_entry(&key, text)?;
                    entries.push((key, value));
                }
                if let Some((key, text)) =
                    kind.option.as_ref().filter(|_| !entries.iter().any(|(key, _)| key == "crs" || key == "srid"))
                {
                    entries.push((key.to_string(), point_entry(key, text)?));
                }
                self.call(read, entries)
            }
        }
    }

    fn call<K: Into<Text>>(
        &mut self,
        read: Function,
        entries: impl IntoIterator<Item = (K, Value)>,
    ) -> Result<Value, String> {
        read.call(&[Map::from_iter(entries).into()], &mut self.environment).map_err(|error| error.to_string())
    }
}

fn point_entry(key: &str, text: &str) -> Result<Value, String> {
    match key {
        "crs" => Ok(text.into()),
        "srid" => integer(text).map(Value::Int),
        _ => float(text).map(Value::Float),
    }
}

/// Data frames write `12.0` in a column of integers that has gaps. More zeros could be a group of thousands.
pub fn integer(text: &str) -> Result<i64, String> {
    let number = text.trim();
    number.strip_suffix(".0").unwrap_or(number).parse().map_err(|_| {
        let advice = match number.parse::<f64>() {
            Ok(_) if number.contains(['e', 'E']) => ". An exponent may have cost it digits: write it in full",
            Ok(_) if number.contains('.') => ". Declare the column as float, or remove any separator of thousands",
            Ok(float) if float.is_finite() => ". It needs more than 64 bits",
            _ => advice_on_number(number),
        };
        format!("{} is not an integer{advice}", excerpt(text))
    })
}

fn float(text: &str) -> Result<f64, String> {
    let number = text.trim();
    match number.parse::<f64>() {
        Ok(float) if float.is_infinite() && number.contains(|c: char| c.is_ascii_digit()) => {
            Err(format!("{} is too large for a float", excerpt(text)))
        }
        parsed => parsed.map_err(|_| format!("{} is not a number{}", excerpt(text), advice_on_number(number))),
    }
}

fn advice_on_number(text: &str) -> &'static str {
    let is_numeric = |c: char| c.is_ascii_digit() || c.is_whitespace() || "+-.,'’".contains(c);
    if !text.chars().all(is_numeric) || !text.ends_with(|c: char| c.is_ascii_digit()) || text.rfind('-') > Some(0) {
        ""
    } else if text.contains(',') {
        ". It has a decimal comma or a separator of thousands: write numbers like 1234.5"
    } else {
        ". Remove any separator of thousands: write numbers like 1234.5"
    }
}

/// The pairs of `{x: 1, crs: 'cartesian'}`, with their keys in lower case.
pub fn options_in_braces(text: &str) -> Result<Vec<(String, &str)>, String> {
    fn bare(text: &str) -> &str {
        text.trim().trim_matches(['\'', '"'])
    }
    let pair = |pair| str::split_once(pair, ':').map(|(key, value)| (bare(key).to_lowercase(), bare(value)));
    let content = text.strip_prefix('{').and_then(|text| text.strip_suffix('}'));
    let pairs = content.and_then(|content| content.split(',').map(pair).collect());
    pairs.ok_or_else(|| format!("{} does not have the form {{key: value, …}}", excerpt(text)))
}

/// The start of a field, in quotes and with its control characters spelled out.
pub fn excerpt(text: &str) -> String {
    let end = text.char_indices().nth(60).map_or(text.len(), |(end, _)| end);
    format!("{:?}{}", &text[..end], if end < text.len() { "…" } else { "" })
}
