//! Weights and distances. Integers add up exactly, and a float makes the sum a float, as in Cypher.

use std::cmp::Ordering;

use retegraph_storage::Value;

/// Never negative or NaN. Of two that are the same number, the integer is the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// A sum may lie above Cypher's integers, since a path that is not the shortest must not fail.
    Int(u64),
    /// Its bits, which are in the order of the floats.
    Float(u64),
}

/// Orders lengths as numbers: the bits of the greatest float that is not above one, and the integer that remains.
pub type Magnitude = (u64, u32);

impl Default for Length {
    fn default() -> Self {
        Self::Int(0)
    }
}

impl Length {
    pub fn of(weight: &Value) -> Option<Self> {
        match weight {
            Value::Int(int) => u64::try_from(*int).ok().map(Self::Int),
            Value::Float(float) if *float >= 0.0 => Some(Self::Float(float.abs().to_bits())),
            _ => None,
        }
    }

    /// `None` if it is too large for an integer.
    pub fn value(self) -> Option<Value> {
        match self {
            Self::Int(int) => i64::try_from(int).ok().map(Value::Int),
            Self::Float(bits) => Some(f64::from_bits(bits).into()),
        }
    }

    #[inline]
    pub fn magnitude(self) -> Magnitude {
        match self {
            Self::Int(int) => {
                let lost_bits = (u64::BITS - int.leading_zeros()).saturating_sub(f64::MANTISSA_DIGITS);
                let rest = int & ((1 << lost_bits) - 1);
                (((int - rest) as f64).to_bits(), rest as u32)
            }
            Self::Float(bits) => (bits, 0),
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float(_))
    }

    fn float(self) -> f64 {
        match self {
            Self::Int(int) => int as f64,
            Self::Float(bits) => f64::from_bits(bits),
        }
    }

    /// Never less than `self`, even where that is an integer which rounds down as a float.
    #[inline]
    pub fn plus(self, weight: Self) -> Self {
        if let (Self::Int(length), Self::Int(weight)) = (self, weight) {
            return Self::Int(length.saturating_add(weight));
        }
        let sum = (self.float() + weight.float()).to_bits();
        Self::Float(if (sum, 0) < self.magnitude() { sum + 1 } else { sum })
    }
}

impl Ord for Length {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.magnitude(), self.is_float()).cmp(&(other.magnitude(), other.is_float()))
    }
}

impl PartialOrd for Length {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
