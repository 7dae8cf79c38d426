//! Divides the memory for automatic views among them.

/// A view may grow by as much as it has, and by this, before the next division.
const LEAST_ROOM_BYTES: u64 = 64 << 10;

pub struct Claim {
    pub worth: f64,
    pub bytes: u64,
}

/// Each view gets a part in proportion to its worth. What it has no use for goes to the others, and what none of them has
/// a use for is divided again, since a view's first key may be large. The parts add up to at most `total`.
pub fn divide(total: u64, claims: &[Claim]) -> Vec<u64> {
    let worth = |at: usize| claims[at].worth.max(1e-6);
    let wish = |at: usize| 2 * claims[at].bytes + LEAST_ROOM_BYTES;
    let mut modest_first: Vec<usize> = (0..claims.len()).collect();
    modest_first.sort_by(|a, b| (wish(*a) as f64 / worth(*a)).total_cmp(&(wish(*b) as f64 / worth(*b))));
    let (mut parts, mut left) = (vec![0; claims.len()], total);
    for most in [&wish as &dyn Fn(usize) -> u64, &|_| u64::MAX] {
        for (turn, at) in modest_first.iter().copied().enumerate() {
            let worth_left: f64 = modest_first[turn..].iter().map(|other| worth(*other)).sum();
            let part = ((left as f64 * worth(at) / worth_left) as u64).min(most(at)).min(left);
            parts[at] += part;
            left -= part;
        }
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mebibytes(total: u64, claims: &[(f64, u64)]) -> Vec<u64> {
        let claims: Vec<Claim> = claims.iter().map(|&(worth, size)| Claim { worth, bytes: size << 20 }).collect();
        let parts = divide(total << 20, &claims);
        assert!(parts.iter().sum::<u64>() <= total << 20);
        parts.iter().map(|bytes| (bytes + (1 << 19)) >> 20).collect()
    }

    #[test]
    fn memory_goes_where_it_saves_most_and_is_of_use() {
        assert_eq!(mebibytes(100, &[(1.0, 50), (3.0, 50)]), [25, 75]);
        assert_eq!(mebibytes(100, &[(1.0, 50), (1000.0, 5)]), [90, 10]);
        assert_eq!(mebibytes(100, &[(0.0, 0), (0.0, 0)]), [50, 50]);
        assert_eq!(mebibytes(0, &[(1.0, 1)]), [0]);
    }
}
