//! How alike two vectors are, from 0 to 1. Functions and indexes share this code, so that their scores are equal.

use retegraph_storage::{Error, Result, Similarity, Value};

use super::{Definition, define};
use crate::Type;

/// Sums that do not wait for each other. Their order is fixed, so a score is the same on every machine.
const LANES: usize = 8;

pub const FUNCTIONS: &[Definition] = &[
    define(
        "vector.similarity.cosine(a, b)",
        "How alike two vectors are in direction, from 0 to 1.",
        &[Type::ANY.list(); 2],
        Type::FLOAT,
        |args, _| compare(args, Similarity::Cosine),
    ),
    define(
        "vector.similarity.euclidean(a, b)",
        "How close two vectors are, from 0 to 1.",
        &[Type::ANY.list(); 2],
        Type::FLOAT,
        |args, _| compare(args, Similarity::Euclidean),
    ),
];

fn compare(arguments: &[Value], similarity: Similarity) -> Result<Value> {
    let refusal = |cause: String| {
        let name = format!("{similarity:?}").to_lowercase();
        Error::argument(format!("Invalid input for 'vector.similarity.{name}()': {cause}"))
    };
    let vector = |position: usize, name: &str| {
        Value::count_walk(arguments[position].size_in_bytes());
        let items = coordinates(&arguments[position]).and_then(|items| check(&items, similarity).map(|()| items));
        items.map_err(|cause| {
            refusal(format!("Argument {name} is not a valid vector for this similarity function: {cause}"))
        })
    };
    let (a, b) = (vector(0, "a")?, vector(1, "b")?);
    if a.len() != b.len() {
        let (a, b) = (a.len(), b.len());
        return Err(refusal(format!("The supplied vectors do not have the same number of dimensions: {a} and {b}")));
    }
    Ok(f64::from(Probe::new(&a, similarity).score(&b)).into())
}

/// A vector has 32 bits for each coordinate. The error is a clause.
pub fn coordinates(list: &Value) -> Result<Vec<f32>, &'static str> {
    let Value::List(items) = list else { return Err("it is not a list") };
    let coordinate = |item: &Value| match item {
        Value::Float(float) => Ok(*float as f32),
        Value::Int(int) => Ok(*int as f32),
        _ => Err("one of its items is not a number"),
    };
    items.iter().map(coordinate).collect()
}

/// The error is a clause.
pub fn check(vector: &[f32], similarity: Similarity) -> Result<(), &'static str> {
    match similarity {
        _ if vector.is_empty() => Err("it is empty"),
        _ if !vector.iter().all(|item| item.is_finite()) => Err("one of its items is not finite in 32 bits"),
        Similarity::Cosine if vector.iter().all(|item| *item == 0.0) => {
            Err("all its items are zero, so it has no direction")
        }
        _ => Ok(()),
    }
}

#[inline]
fn sum(a: &[f64], b: &[f32], term: impl Fn(f64, f64) -> f64) -> f64 {
    let ((a_lanes, a_rest), (b_lanes, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a_lanes.iter().zip(b_lanes) {
        for lane in 0..LANES {
            sums[lane] += term(a[lane], b[lane].into());
        }
    }
    sums.into_iter().chain(a_rest.iter().zip(b_rest).map(|(a, b)| term(*a, (*b).into()))).sum()
}

/// A vector with which many others are compared.
pub struct Probe {
    items: Vec<f64>,
    squared_length: f64,
    similarity: Similarity,
}

impl Probe {
    pub fn new(vector: &[f32], similarity: Similarity) -> Self {
        let items: Vec<f64> = vector.iter().map(|item| f64::from(*item)).collect();
        Self { squared_length: sum(&items, vector, |a, b| a * b), items, similarity }
    }

    /// Both vectors must have passed the [`check`], and have one size.
    pub fn score(&self, other: &[f32]) -> f32 {
        let score = match self.similarity {
            Similarity::Euclidean => 1.0 / (1.0 + sum(&self.items, other, |a, b| (a - b) * (a - b))),
            Similarity::Cosine => {
                let lengths = (self.squared_length * sum(&self.items, other, |_, b| b * b)).sqrt();
                (1.0 + (sum(&self.items, other, |a, b| a * b) / lengths).clamp(-1.0, 1.0)) / 2.0
            }
        };
        score as f32
    }
}
