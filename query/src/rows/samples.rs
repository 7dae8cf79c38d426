//! Random rows for the tests of this module. A column is mostly of one type, and now and then has an odd value.

use retegraph_storage::{NodeId, RelationshipId, Value};

use super::RowOrder;
use crate::plan::expr::Var;
use crate::plan::gra::SortKey;

const TYPES: u8 = 11;

pub struct Samples {
    pub random: fastrand::Rng,
    types: Vec<u8>,
    /// One value in so many is null, and one is of any type.
    rarity: [u32; 2],
}

impl Samples {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let types = (0..random.usize(..6)).map(|_| random.u8(..TYPES)).collect();
        let rarity = [(); 2].map(|()| [4, 300, u32::MAX, u32::MAX][random.usize(..4)]);
        Self { random, types, rarity }
    }

    pub fn width(&self) -> usize {
        self.types.len()
    }

    pub fn order(&mut self) -> RowOrder {
        let width = self.width() as u32;
        let keys = (0..self.random.u32(..=width))
            .map(|_| SortKey { var: Var(self.random.u32(..width)), descending: self.random.bool() });
        keys.collect::<Vec<_>>().into()
    }

    pub fn row(&mut self) -> Vec<Value> {
        (0..self.width()).map(|column| self.value(column)).collect()
    }

    fn value(&mut self, column: usize) -> Value {
        let random = &mut self.random;
        if random.u32(..self.rarity[0]) == 0 {
            return Value::Null;
        }
        let floats = [0.0, -0.0, 1.0, -2.5, 9007199254740992.0, f64::NAN, f64::from_bits(u64::MAX >> 1), f64::INFINITY];
        match if random.u32(..self.rarity[1]) == 0 { random.u8(..TYPES) } else { self.types[column] } {
            0 => random.i64(-3..4).into(),
            1 => random.i64(-200..40_000).into(),
            2 => (random.i64(..) >> random.u32(..64)).into(),
            3 => (i64::MIN >> random.u32(..64)).wrapping_add(random.i64(-1..2)).into(),
            4 => floats[random.usize(..floats.len())].into(),
            5 => random.bool().into(),
            6 => NodeId(random.u32(..) >> random.u32(..32)).into(),
            7 => RelationshipId(random.u32(..300)).into(),
            8 => (0..random.usize(..14)).map(|_| ['\0', 'a', 'é'][random.usize(..3)]).collect::<String>().into(),
            9 => format!("{}{}", "x".repeat(random.usize(36..41)), random.u8(..3)).into(),
            _ => vec![if random.bool() { Value::Int(1) } else { Value::Float(1.0) }, random.i64(..).signum().into()]
                .into(),
        }
    }
}
