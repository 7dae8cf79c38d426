//! A number that never contradicts the order of ORDER BY. A sort compares these, and reads only the values that tie.

use retegraph_storage::Value;

fn of_class(class: u128, place: u128) -> u128 {
    class << 125 | place >> 3
}

pub(super) fn rough_rank_of_text(text: &[u8]) -> u128 {
    let mut start = [0; 16];
    start.iter_mut().zip(text).for_each(|(to, from)| *to = *from);
    of_class(1, u128::from_be_bytes(start))
}

pub(crate) fn rough_rank(value: &Value) -> u128 {
    match (value, value.as_float()) {
        (Value::String(text), _) => rough_rank_of_text(text.as_bytes()),
        (Value::Bool(_), _) => of_class(2, 0),
        (_, Some(float)) if float.is_nan() => of_class(4, 0),
        (_, Some(float)) => {
            // Adding zero turns -0.0 into 0.0.
            let bits = (float + 0.0).to_bits();
            of_class(3, u128::from(if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }) << 64)
        }
        (Value::Null, _) => of_class(5, 0),
        _ => 0,
    }
}
