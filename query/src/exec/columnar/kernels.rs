//! The loops that use vector instructions. They need only what every x86-64 and AArch64 processor has, which does not
//! include a comparison of 64-bit integers. So that is worked out from the sign of a difference.

use retegraph_syntax::ast::ComparisonOp;
use wide::{CmpEq, CmpLe, CmpLt, f64x4, u64x4};

const LANES: usize = 4;

/// Applies `test` to four pairs at a time. It leaves each answer in the highest bit of its lane.
#[inline]
fn test_pairs(left: &[i64], right: &[i64], test: impl Fn([u64; LANES], [u64; LANES]) -> u64x4) -> Vec<i64> {
    let answers = |a: &[i64; LANES], b: &[i64; LANES]| {
        let bits: u64x4 = test(a.map(i64::cast_unsigned), b.map(i64::cast_unsigned)) >> 63_u32;
        bits.to_array().map(u64::cast_signed)
    };
    let padded = |rest: &[i64]| std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0));
    let ((left_fours, left_rest), (right_fours, right_rest)) = (left.as_chunks(), right.as_chunks());
    let mut all = Vec::with_capacity(left_fours.len() + 1);
    all.extend(left_fours.iter().zip(right_fours).map(|(a, b)| answers(a, b)));
    all.push(answers(&padded(left_rest), &padded(right_rest)));
    let mut all = all.into_flattened();
    all.truncate(left.len());
    all
}

#[inline]
fn not(lanes: u64x4) -> u64x4 {
    lanes ^ u64x4::splat(u64::MAX)
}

/// 1 for each pair of which the comparison holds, and 0 for the others.
pub fn compare_ints(op: ComparisonOp, left: &[i64], right: &[i64]) -> Vec<i64> {
    let less = |a, b| {
        let (a, b) = (u64x4::new(a), u64x4::new(b));
        (a - b) ^ ((a ^ b) & ((a - b) ^ a))
    };
    let differs = |a, b| {
        let bits = u64x4::new(a) ^ u64x4::new(b);
        bits | (u64x4::splat(0) - bits)
    };
    match op {
        ComparisonOp::Equal => test_pairs(left, right, |a, b| not(differs(a, b))),
        ComparisonOp::NotEqual => test_pairs(left, right, differs),
        ComparisonOp::Less => test_pairs(left, right, less),
        ComparisonOp::Greater => test_pairs(right, left, less),
        ComparisonOp::GreaterOrEqual => test_pairs(left, right, |a, b| not(less(a, b))),
        ComparisonOp::LessOrEqual => test_pairs(right, left, |a, b| not(less(a, b))),
    }
}

/// As [`compare_ints`], for the bits of floats. Of a NaN only `<>` holds.
pub fn compare_floats(op: ComparisonOp, left: &[i64], right: &[i64]) -> Vec<i64> {
    fn on_floats(test: impl Fn(f64x4, f64x4) -> f64x4) -> impl Fn([u64; LANES], [u64; LANES]) -> u64x4 {
        let floats = |bits: [u64; LANES]| f64x4::new(bits.map(f64::from_bits));
        move |a, b| u64x4::new(test(floats(a), floats(b)).to_array().map(f64::to_bits))
    }
    match op {
        ComparisonOp::Equal => test_pairs(left, right, on_floats(|a, b| a.cmp_eq(b))),
        ComparisonOp::NotEqual => test_pairs(left, right, |a, b| not(on_floats(|a, b| a.cmp_eq(b))(a, b))),
        ComparisonOp::Less => test_pairs(left, right, on_floats(|a, b| a.cmp_lt(b))),
        ComparisonOp::Greater => test_pairs(right, left, on_floats(|a, b| a.cmp_lt(b))),
        ComparisonOp::LessOrEqual => test_pairs(left, right, on_floats(|a, b| a.cmp_le(b))),
        ComparisonOp::GreaterOrEqual => test_pairs(right, left, on_floats(|a, b| a.cmp_le(b))),
    }
}

/// How many of a run's sorted links lead to a lower node than `neighbour`. It is quickest if they are few.
#[inline]
pub fn links_before(words: &[u64], neighbour: u32) -> usize {
    let Some([a, b]) = words.as_chunks::<LANES>().0.first_chunk() else {
        return words.iter().map(|word| usize::from(word >> 32 < neighbour.into())).sum();
    };
    let is_before =
        |four: &[u64; LANES]| -> u64x4 { ((u64x4::new(*four) >> 32_u32) - u64x4::splat(neighbour.into())) >> 63_u32 };
    let count = (is_before(a) + is_before(b)).to_array().iter().sum::<u64>() as usize;
    if count < 2 * LANES { count } else { count + words[count..].partition_point(|word| word >> 32 < neighbour.into()) }
}

#[cfg(test)]
mod tests {
    use ComparisonOp::*;

    use super::*;

    /// The scalar twin of both comparisons.
    fn compare<T: PartialOrd>(op: ComparisonOp, a: T, b: T) -> i64 {
        let holds = match op {
            Equal => a == b,
            NotEqual => a != b,
            Less => a < b,
            LessOrEqual => a <= b,
            Greater => a > b,
            GreaterOrEqual => a >= b,
        };
        holds.into()
    }

    #[test]
    fn each_kernel_agrees_with_its_scalar_twin() {
        let mut random = fastrand::Rng::with_seed(6);
        let floats = [f64::NAN, f64::INFINITY, -0.0, 1.5, -1.5].map(|float| float.to_bits() as i64);
        let edges = [&[i64::MIN, i64::MAX, -1, 0, 1][..], &floats].concat();
        for len in (0..40).cycle().take(400) {
            let mut word = |_| if random.bool() { edges[random.usize(..edges.len())] } else { random.i64(..) };
            let (left, right): (Vec<i64>, Vec<i64>) = ((0..len).map(&mut word).collect(), (0..len).map(word).collect());
            for op in [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual] {
                let pairs = || left.iter().zip(&right);
                assert!(compare_ints(op, &left, &right).into_iter().eq(pairs().map(|(a, b)| compare(op, a, b))));
                let float = |bits: &i64| f64::from_bits(*bits as u64);
                let expected = pairs().map(|(a, b)| compare(op, float(a), float(b)));
                assert!(compare_floats(op, &left, &right).into_iter().eq(expected), "{op:?}");
            }
            let mut links: Vec<u64> = left.iter().map(|word| *word as u64).collect();
            links.sort_unstable();
            for neighbour in left.iter().chain(&right).map(|word| (*word >> 32) as u32) {
                let expected = links.iter().filter(|word| *word >> 32 < neighbour.into()).count();
                assert_eq!(links_before(&links, neighbour), expected);
            }
        }
    }
}
