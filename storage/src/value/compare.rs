//! The ways to compare values. Mixing them up is the classic source of wrong view rows.
//!
//! | relation | used by | `1` and `1.0` | null and null | NaN and NaN |
//! | --- | --- | --- | --- | --- |
//! | identity (`==`, `Hash`, `Ord`) | deltas and memories | differ | same | same |
//! | equivalence (`order`, or identity of `canonical`) | grouping, DISTINCT, ORDER BY | same | same | same |
//! | equality (`equals`) | `=`, IN, joins | true | null | false |
//!
//! Each relation counts what it walks, so that the budget of a statement sees the work.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use crate::{Map, Path, Point, Temporal, Text, Value};

/// 2^63, the first float above every integer.
const ABOVE_INTS: f64 = 9_223_372_036_854_775_808.0;

impl Value {
    /// Cypher's `=`. `None` is null.
    pub fn equals(&self, other: &Self) -> Option<bool> {
        use Value::*;
        match (self, other) {
            (Int(a), Int(b)) => Some(a == b),
            (String(a), String(b)) => Some(walked(a, a.len()) == b),
            (Null, _) | (_, Null) => None,
            (Float(float), _) | (_, Float(float)) if float.is_nan() => Some(false),
            (List(a), List(b)) if a.len() == b.len() => all_equal(pairs(a, b)),
            (Map(a), Map(b)) if order_keys(a, b).is_eq() => {
                all_equal(a.iter().zip(b.iter()).map(|(a, b)| (&a.1, &b.1)))
            }
            _ => Some(self.order(other).is_eq()),
        }
    }

    /// The comparison behind `<`, `<=`, `>` and `>=`. `None` makes them null, and `Some(None)` (a NaN) false.
    pub fn compare(&self, other: &Self) -> Option<Option<Ordering>> {
        use Value::*;
        match (self, other) {
            (Int(a), Int(b)) => Some(Some(a.cmp(b))),
            (Float(nan), Int(_) | Float(_)) | (Int(_) | Float(_), Float(nan)) if nan.is_nan() => Some(None),
            (Int(_) | Float(_), Int(_) | Float(_))
            | (String(_), String(_))
            | (Bool(_), Bool(_))
            | (Node(_), Node(_))
            | (Relationship(_), Relationship(_))
            | (Path(_), Path(_)) => Some(Some(self.order(other))),
            (List(a), List(b)) => compare_in_turn(pairs(a, b), a.len().cmp(&b.len())),
            (Map(a), Map(b)) => match order_keys(a, b) {
                Ordering::Equal => compare_in_turn(a.iter().zip(b.iter()).map(|(a, b)| (&a.1, &b.1)), Ordering::Equal),
                order => Some(Some(order)),
            },
            (Temporal(a), Temporal(b)) if a.type_name() == b.type_name() && a.is_instant() => Some(Some(a.cmp(b))),
            // Durations and points have no order, but each is at most itself.
            (Temporal(_), Temporal(_)) | (Point(_), Point(_)) if self == other => Some(Some(Ordering::Equal)),
            _ => None,
        }
    }

    /// The total order of ORDER BY. Values are equivalent when it finds them equal.
    pub fn order(&self, other: &Self) -> Ordering {
        use Value::*;
        match (self, other) {
            (Int(a), Int(b)) => a.cmp(b),
            (Node(a), Node(b)) => a.cmp(b),
            (String(a), String(b)) => walked(a, a.len()).cmp(b),
            (Float(a), Float(b)) => order_floats(*a, *b),
            (Int(a), Float(b)) => order_int_and_float(*a, *b),
            (Float(a), Int(b)) => order_int_and_float(*b, *a).reverse(),
            (Bool(a), Bool(b)) => a.cmp(b),
            (Bytes(a), Bytes(b)) => walked(a, a.len()).cmp(b),
            (Relationship(a), Relationship(b)) => a.cmp(b),
            (List(a), List(b)) if a.is_same(b) => Ordering::Equal,
            (List(a), List(b)) => Self::order_slices(a, b),
            (Map(a), Map(b)) if a.is_same(b) => Ordering::Equal,
            (Map(a), Map(b)) => {
                order_keys(a, b).then_with(|| first_unequal(a.iter().zip(b.iter()).map(|(a, b)| a.1.order(&b.1))))
            }
            (Path(a), Path(b)) => path_ids(walked(a, self.size_in_bytes())).cmp(path_ids(b)),
            (Temporal(a), Temporal(b)) => a.cmp(b),
            (Point(a), Point(b)) => a.srid.cmp(&b.srid).then_with(|| {
                first_unequal(coordinates(a).into_iter().zip(coordinates(b)).map(|(a, b)| order_floats(a, b)))
            }),
            _ => self.type_rank().cmp(&other.type_rank()),
        }
    }

    fn order_slices(a: &[Self], b: &[Self]) -> Ordering {
        first_unequal(pairs(a, b).map(|(a, b)| a.order(b))).then(a.len().cmp(&b.len()))
    }

    fn type_rank(&self) -> u8 {
        match self {
            Self::Map(_) => 0,
            Self::Node(_) => 1,
            Self::Relationship(_) => 2,
            Self::List(_) => 3,
            Self::Bytes(_) => 4,
            Self::Path(_) => 5,
            Self::Point(_) => 6,
            Self::Temporal(_) => 7,
            Self::String(_) => 8,
            Self::Bool(_) => 9,
            Self::Int(_) | Self::Float(_) => 10,
            Self::Null => 11,
        }
    }

    /// Orders two equivalent values: an integer before its float, `-0.0` before `0.0`.
    fn order_equivalents(&self, other: &Self) -> Ordering {
        use Value::*;
        match (self, other) {
            (Int(_), Float(_)) => Ordering::Less,
            (Float(_), Int(_)) => Ordering::Greater,
            (Float(a), Float(b)) if !a.is_nan() => a.total_cmp(b),
            (List(a), List(b)) if !a.is_same(b) => {
                first_unequal(a.iter().zip(b.iter()).map(|(a, b)| a.order_equivalents(b)))
            }
            (Map(a), Map(b)) if !a.is_same(b) => {
                first_unequal(a.iter().zip(b.iter()).map(|(a, b)| a.1.order_equivalents(&b.1)))
            }
            _ => Ordering::Equal,
        }
    }
}

/// Whether an integer has this very value.
pub(super) fn is_integer(float: f64) -> bool {
    float as i64 as f64 == float && (-ABOVE_INTS..ABOVE_INTS).contains(&float)
}

/// Passes on what is about to be walked, and counts its bytes.
#[inline]
fn walked<T>(contents: T, bytes: usize) -> T {
    Value::count_walk(bytes);
    contents
}

fn pairs<'a>(a: &'a [Value], b: &'a [Value]) -> impl Iterator<Item = (&'a Value, &'a Value)> {
    walked(a, size_of_val(a)).iter().zip(b)
}

fn keys(map: &Map) -> impl Iterator<Item = &Text> {
    map.iter().map(|(key, _)| walked(key, size_of::<Value>() + key.len()))
}

fn all_equal<'a>(pairs: impl Iterator<Item = (&'a Value, &'a Value)>) -> Option<bool> {
    let mut answer = Some(true);
    for (a, b) in pairs {
        match a.equals(b) {
            Some(false) => return Some(false),
            None => answer = None,
            Some(true) => {}
        }
    }
    answer
}

/// The first pair that is not equal decides. If there is none, `tie` does.
fn compare_in_turn<'a>(pairs: impl Iterator<Item = (&'a Value, &'a Value)>, tie: Ordering) -> Option<Option<Ordering>> {
    pairs.map(|(a, b)| a.compare(b)).find(|order| *order != Some(Some(Ordering::Equal))).unwrap_or(Some(Some(tie)))
}

fn order_keys(a: &Map, b: &Map) -> Ordering {
    a.len().cmp(&b.len()).then_with(|| keys(a).cmp(keys(b)))
}

fn first_unequal(mut orderings: impl Iterator<Item = Ordering>) -> Ordering {
    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}

fn order_floats(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

/// Exact, where a cast to float would round integers above 2^53.
fn order_int_and_float(int: i64, float: f64) -> Ordering {
    if float.is_nan() || float >= ABOVE_INTS {
        Ordering::Less
    } else if float < -ABOVE_INTS {
        Ordering::Greater
    } else {
        int.cmp(&(float as i64)).then(order_floats(0.0, float.fract()))
    }
}

fn path_ids(path: &Path) -> impl Iterator<Item = u32> {
    let hops =
        path.relationships.iter().zip(&path.nodes[1..]).flat_map(|(relationship, node)| [relationship.0, node.0]);
    std::iter::once(path.nodes[0].0).chain(hops)
}

fn coordinates(point: &Point) -> [f64; 3] {
    [point.x, point.y, point.z.unwrap_or(0.0)]
}

fn float_bits(float: f64) -> u64 {
    if float.is_nan() { f64::NAN.to_bits() } else { float.to_bits() }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        use Value::*;
        match (self, other) {
            (Node(a), Node(b)) => a == b,
            (Int(a), Int(b)) => a == b,
            (String(a), String(b)) => walked(a, a.len()) == b,
            (List(a), List(b)) if a.len() != b.len() || a.digest() != b.digest() => false,
            _ => self.cmp(other).is_eq(),
        }
    }
}

impl Eq for Value {}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Agrees with ORDER BY wherever that tells two values apart.
impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Node(a), Self::Node(b)) => a.cmp(b),
            _ => self.order(other).then_with(|| self.order_equivalents(other)),
        }
    }
}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(2),
            Self::Bool(bool) => bool.hash(state),
            Self::Int(int) => int.hash(state),
            Self::Float(float) => float_bits(*float).hash(state),
            Self::String(text) => walked(text, text.len()).hash(state),
            Self::Bytes(bytes) => walked(bytes, bytes.len()).hash(state),
            Self::List(list) => list.hash_items(state),
            Self::Map(map) => map.hash_entries(state),
            Self::Node(id) => id.hash(state),
            Self::Relationship(id) => id.hash(state),
            Self::Path(path) => walked(path, self.size_in_bytes()).hash(state),
            Self::Temporal(temporal) => Temporal::hash(temporal, state),
            // Adding zero turns -0.0 into 0.0, which points do not tell apart.
            Self::Point(point) => coordinates(point).map(|coordinate| float_bits(coordinate + 0.0)).hash(state),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> Vec<Value> {
        let floats = [f64::NEG_INFINITY, -ABOVE_INTS, -1.5, -0.0, 0.0, 1.0, 9007199254740992.0, ABOVE_INTS, f64::NAN];
        let ints = [i64::MIN, -1, 0, 1, 9007199254740993, i64::MAX];
        let mut values: Vec<Value> = floats.map(Value::from).into_iter().chain(ints.map(Value::from)).collect();
        values.extend([Value::Null, true.into(), "a".into()]);
        let lists: Vec<Value> = values.iter().map(|value| vec![value.clone(), 1.into()].into()).collect();
        values.extend(lists);
        values
    }

    #[test]
    fn canonical_forms_and_join_keys_agree_with_the_relations() {
        for a in samples() {
            for b in samples() {
                assert_eq!(a.canonical() == b.canonical(), a.order(&b).is_eq(), "{a} and {b}");
                let joined = a.join_key().is_some() && a.join_key() == b.join_key();
                assert_eq!(joined, a.equals(&b) == Some(true), "{a} and {b}");
                assert_eq!(a == b, a.to_string() == b.to_string(), "{a} and {b}");
            }
        }
    }

    #[test]
    fn every_relation_counts_what_it_walks() {
        let large: [fn() -> Value; 4] = [
            || "x".repeat(1 << 16).into(),
            || Value::Bytes(vec![0; 1 << 16].into()),
            || (0..1 << 12).collect(),
            || Map::from_iter([("x".repeat(1 << 16), 1)]).into(),
        ];
        let relations: [fn(&Value, &Value); 5] = [
            |a, b| _ = a.equals(b),
            |a, b| _ = a.order(b),
            |a, b| _ = a == b,
            |a, _| _ = a.join_key(),
            |a, _| a.hash(&mut std::hash::DefaultHasher::new()),
        ];
        for (make, relation) in large.iter().flat_map(|make| relations.map(|relation| (make, relation))) {
            let [a, b] = [make(), make()];
            Value::forget_walks();
            relation(&a, &b);
            assert!(Value::walked_bytes() >= 1 << 16, "{}", a.type_name());
        }
    }

    #[test]
    fn large_integers_are_not_rounded_for_comparison() {
        assert_eq!(Value::Int(9007199254740993).equals(&Value::Float(9007199254740992.0)), Some(false));
        assert_eq!(Value::Int(i64::MAX).order(&Value::Float(ABOVE_INTS)), Ordering::Less);
    }
}
