//! Up to 64 integers, each stored as its distance from a base in as few bytes as the largest distance needs.

use triomphe::Arc;

use super::CHUNK_IDS;

/// A read takes eight bytes and masks them, so it has no branch on the width.
const PADDING: usize = 7;

/// It does not know its length. If all integers are equal it has no bytes, and every position gives the base.
#[derive(Clone, Default)]
pub struct Packed {
    base: i64,
    width: u8,
    bytes: Option<Arc<[u8]>>,
}

fn width_of(distance: u64) -> u8 {
    (u64::BITS - distance.leading_zeros()).div_ceil(8) as u8
}

impl Packed {
    pub fn new(words: &[i64]) -> Self {
        let base = words.iter().copied().min().unwrap_or(0);
        let width = width_of(words.iter().fold(0, |bits, word| bits | word.abs_diff(base)));
        let mut bytes = [0; 8 * CHUNK_IDS + PADDING];
        for (at, word) in words.iter().enumerate() {
            bytes[at * usize::from(width)..][..8].copy_from_slice(&word.abs_diff(base).to_le_bytes());
        }
        Self { base, width, bytes: (width > 0).then(|| bytes[..words.len() * usize::from(width) + PADDING].into()) }
    }

    #[inline]
    pub fn get(&self, position: usize) -> i64 {
        let Some(bytes) = &self.bytes else { return self.base };
        let start = position * usize::from(self.width);
        let word = u64::from_le_bytes(bytes[start..start + 8].try_into().expect("the range has eight bytes"));
        self.base.wrapping_add_unsigned(word & (u64::MAX >> (64 - 8 * u32::from(self.width))))
    }

    /// Fills `words` with the first integers. A loop for a fixed width is several times as fast as [`Self::get`].
    pub fn unpack(&self, words: &mut [i64]) {
        fn unpack<const WIDTH: usize>(bytes: &[u8], base: i64, words: &mut [i64]) {
            for (word, own) in words.iter_mut().zip(bytes.as_chunks::<WIDTH>().0) {
                let distance = std::array::from_fn(|at| own.get(at).copied().unwrap_or(0));
                *word = base.wrapping_add_unsigned(u64::from_le_bytes(distance));
            }
        }
        match (self.bytes.as_deref(), self.width) {
            (Some(bytes), 1) => unpack::<1>(bytes, self.base, words),
            (Some(bytes), 2) => unpack::<2>(bytes, self.base, words),
            (Some(bytes), 8) => unpack::<8>(bytes, self.base, words),
            _ => words.iter_mut().enumerate().for_each(|(position, word)| *word = self.get(position)),
        }
    }

    /// Of `len` integers, takes out `removed` at `position`, and puts `new` there.
    pub fn splice(&mut self, len: usize, position: usize, removed: usize, new: Option<i64>) {
        let fits = |word: i64| word >= self.base && width_of(word.abs_diff(self.base)) <= self.width;
        if !new.is_none_or(fits) {
            let old = |at| self.get(at);
            let words: smallvec::SmallVec<[i64; CHUNK_IDS]> =
                (0..position).map(old).chain(new).chain((position + removed..len).map(old)).collect();
            return *self = Self::new(&words);
        }
        let Some(old) = &self.bytes else { return };
        let width = usize::from(self.width);
        let (head, tail) = (&old[..position * width], &old[(position + removed) * width..]);
        let mut bytes = smallvec::SmallVec::<[u8; 1024]>::from_slice(head);
        new.inspect(|word| bytes.extend_from_slice(&word.abs_diff(self.base).to_le_bytes()[..width]));
        bytes.extend_from_slice(tail);
        self.bytes = Some(bytes[..].into());
    }

    /// True only if the two have the same integers.
    pub fn is_same(&self, other: &Self) -> bool {
        let address = |packed: &Self| packed.bytes.as_ref().map(|bytes| bytes.as_ptr());
        self.base == other.base && address(self) == address(other)
    }
}
