//! Sums of integers and floats without rounding, so that they depend neither on order nor on history.

use num_bigint::BigInt;
use num_traits::{Float, ToPrimitive, Zero};

/// `mantissa * 2^exponent`. The mantissa stays in a machine word pair for as long as it fits.
#[derive(Clone, Default)]
pub struct Exact {
    small: i128,
    /// What did not fit `small`, which it is added to.
    large: Option<Box<BigInt>>,
    exponent: i32,
}

/// A finite number as mantissa and exponent.
#[derive(Clone, Copy)]
pub struct Term(pub i128, pub i32);

impl Term {
    pub fn of_float(float: f64) -> Self {
        let (mantissa, exponent, sign) = float.integer_decode();
        if mantissa == 0 {
            return Self(0, 0);
        }
        let zeros = mantissa.trailing_zeros();
        Self(i128::from(mantissa >> zeros) * i128::from(sign), i32::from(exponent) + zeros as i32)
    }

    /// A mantissa has at most 64 bits, so its square fits.
    pub fn squared(self) -> Self {
        Self(self.0 * self.0, 2 * self.1)
    }
}

fn shifted(mantissa: i128, bits: i32) -> Option<i128> {
    if bits < 127 { mantissa.checked_mul(1 << bits) } else { (mantissa == 0).then_some(0) }
}

impl Exact {
    pub fn add(&mut self, Term(mantissa, exponent): Term, times: i64) {
        if exponent < self.exponent {
            let bits = self.exponent - exponent;
            match shifted(self.small, bits).filter(|_| self.large.is_none()) {
                Some(small) => self.small = small,
                None => (self.large, self.small) = (Some(Box::new(self.mantissa() << bits)), 0),
            }
            self.exponent = exponent;
        }
        let bits = exponent - self.exponent;
        match shifted(mantissa, bits).and_then(|term| term.checked_mul(times.into())?.checked_add(self.small)) {
            Some(sum) => self.small = sum,
            None => **self.large.get_or_insert_default() += (BigInt::from(mantissa) * times) << bits,
        }
    }

    pub fn merge(&mut self, other: &Self) {
        // This also lowers the exponent to the other's, so that the shift below is to the left.
        self.add(Term(other.small, other.exponent), 1);
        if let Some(large) = &other.large {
            **self.large.get_or_insert_default() += &**large << (other.exponent - self.exponent);
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.large.as_ref().map_or(0, |large| size_of::<BigInt>() + large.bits().div_ceil(8) as usize)
    }

    fn mantissa(&self) -> BigInt {
        self.large.as_deref().map_or_else(|| self.small.into(), |large| large + self.small)
    }

    /// The sum, if it is an integer that fits.
    pub fn to_int(&self) -> Option<i64> {
        if self.large.is_none() && self.exponent == 0 {
            return self.small.to_i64();
        }
        (self.mantissa() >> -self.exponent).to_i64()
    }

    /// The sum divided by `divisor`, rounded once.
    pub fn quotient(&self, divisor: i64) -> f64 {
        const EXACT_FLOATS: i128 = 1 << 53;
        if self.large.is_none() && self.exponent > -900 && self.small.abs().max(divisor.into()) < EXACT_FLOATS {
            return self.small as f64 / divisor as f64 * 2f64.powi(self.exponent);
        }
        ratio(self.mantissa(), divisor.into(), self.exponent)
    }

    /// `(count * Σx² - (Σx)²) / (count * degrees)`.
    pub fn variance(sum: &Self, squares: &Self, count: i64, degrees: i64) -> f64 {
        let exponent = squares.exponent.min(2 * sum.exponent);
        let spread = ((squares.mantissa() * count) << (squares.exponent - exponent))
            - (sum.mantissa().pow(2) << (2 * sum.exponent - exponent));
        ratio(spread, BigInt::from(count) * degrees, exponent)
    }
}

/// `numerator / denominator * 2^exponent`. The denominator is positive.
fn ratio(numerator: BigInt, denominator: BigInt, exponent: i32) -> f64 {
    if numerator.is_zero() {
        return 0.0;
    }
    // A quotient of about 64 bits, made odd if inexact, rounds to the nearest float as the true one would.
    let scale = 65 + denominator.bits() as i64 - numerator.bits() as i64;
    let (dividend, divisor) = (numerator.magnitude() << scale.max(0), denominator.magnitude() << (-scale).max(0));
    let quotient =
        (&dividend / &divisor).to_u128().unwrap_or(u128::MAX) | u128::from(!(&dividend % &divisor).is_zero());
    let power = (i64::from(exponent) - scale).clamp(-2000, 2000) as i32;
    let magnitude = quotient as f64 * 2f64.powi(power / 2) * 2f64.powi(power - power / 2);
    if numerator < BigInt::ZERO { -magnitude } else { magnitude }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removed_terms_leave_no_trace() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut float = || (random.f64() - 0.5) * 10f64.powi(random.i32(-320..308) / random.i32(1..40));
        for _ in 0..2000 {
            let (a, b, noise) = (float(), float(), float());
            let mut sum = Exact::default();
            for (term, times) in [(a, 1), (noise, 7), (b, 1), (noise, -7)] {
                sum.add(Term::of_float(term), times);
            }
            assert_eq!(sum.quotient(1), a + b, "{a} + {b} beside {noise}");
        }
    }
}
