//! The one value that stands for all that are equivalent: `1` for `1.0`, at any depth.

use foldhash::HashMap;

use crate::Value;

impl Value {
    #[inline]
    pub fn canonical(&self) -> Self {
        Self::count_walk(size_of::<Self>());
        if self.is_canonical() { self.clone() } else { Conversion::default().convert(self) }
    }

    /// The key under which `=` finds this value, or `None` if it is equal to nothing (it holds a null or NaN).
    pub fn join_key(&self) -> Option<Self> {
        (self.equals(self) == Some(true)).then(|| self.canonical())
    }
}

/// A part that stands in the value many times is converted once, so the result takes no more memory than the value.
#[derive(Default)]
struct Conversion {
    by_address: HashMap<usize, Value>,
}

impl Conversion {
    fn convert(&mut self, value: &Value) -> Value {
        match value {
            Value::Float(float) => Value::Int(*float as i64),
            Value::List(list) => list.iter().map(|item| self.part(item)).collect(),
            Value::Map(map) => Value::Map(map.iter().map(|(key, value)| (key.clone(), self.part(value))).collect()),
            _ => value.clone(),
        }
    }

    fn part(&mut self, part: &Value) -> Value {
        if part.is_canonical() {
            return part.clone();
        }
        let Some(address) = part.address_if_shared() else { return self.convert(part) };
        if let Some(known) = self.by_address.get(&address) {
            return known.clone();
        }
        let converted = self.convert(part);
        self.by_address.insert(address, converted.clone());
        converted
    }
}
