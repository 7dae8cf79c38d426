//! Up to 64 integers, each stored as its distance from a base in as few bytes as the largest distance needs.

use triomphe::Arc;

use super::CHUNK_IDS;

/// A read takes eight bytes and masks them, so it has no branch on the width.
const PADDING: usize = 7;

/// It does not know its length, and may have room to spare. If all integers are equal it has no bytes, and every position gives the base.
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
        if width == 0 {
            return Self { base, width, bytes: None };
        }
        let mut bytes = [0; 8 * CHUNK_IDS + PADDING];
        for (at, word) in words.iter().enumerate() {
            bytes[at * usize::from(width)..][..8].copy_from_slice(&word.abs_diff(base).to_le_bytes());
        }
        Self { base, width, bytes: Some(bytes[..words.len() * usize::from(width) + PADDING].into()) }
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
            return self.splice_and_shift(len, position, removed, new, 0);
        }
        let (Some(bytes), width) = (&mut self.bytes, usize::from(self.width)) else { return };
        let new_len = len - removed + usize::from(new.is_some());
        if !bytes.is_unique() || bytes.len() < new_len * width + PADDING {
            // A column that grows is likely to go on.
            let room = if new_len > len { new_len.next_power_of_two() } else { len };
            let mut copy = Vec::with_capacity(room * width + PADDING);
            copy.extend_from_slice(&bytes[..len * width]);
            copy.resize(room * width + PADDING, 0);
            *bytes = copy[..].into();
        }
        let bytes = Arc::get_mut(bytes).expect("the bytes have one owner");
        let tail = (position + removed) * width..len * width;
        if new_len != len && !tail.is_empty() {
            bytes.copy_within(tail, (position + usize::from(new.is_some())) * width);
        }
        if let Some(word) = new {
            let distance = word.abs_diff(self.base).to_le_bytes();
            bytes[position * width..][..width].iter_mut().zip(distance).for_each(|(byte, own)| *byte = own);
        }
    }

    /// As [`Self::splice`], and adds `shift` to the integers after the position. It encodes all anew.
    pub fn splice_and_shift(&mut self, len: usize, position: usize, removed: usize, new: Option<i64>, shift: i64) {
        let (mut words, after) = ([0; CHUNK_IDS + 1], position + usize::from(new.is_some()));
        self.unpack(&mut words[..len]);
        words.copy_within(position + removed..len, after);
        new.inspect(|word| words[position] = *word);
        let words = &mut words[..after + len - position - removed];
        words[after..].iter_mut().for_each(|word| *word += shift);
        *self = Self::new(words);
    }

    /// True only if the two have the same integers.
    pub fn is_same(&self, other: &Self) -> bool {
        let address = |packed: &Self| packed.bytes.as_ref().map(|bytes| bytes.as_ptr());
        self.base == other.base && address(self) == address(other)
    }
}
