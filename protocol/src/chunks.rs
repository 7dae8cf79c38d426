//! Framing: a message is a run of chunks, each led by a 16-bit length, ended by an empty chunk.
//! An empty chunk between messages is a NOOP.

pub(crate) const NOOP: [u8; 2] = [0, 0];

pub(crate) fn write_message(out: &mut Vec<u8>, message: &[u8]) {
    for chunk in message.chunks(usize::from(u16::MAX)) {
        out.extend_from_slice(&(chunk.len() as u16).to_be_bytes());
        out.extend_from_slice(chunk);
    }
    out.extend_from_slice(&[0, 0]);
}

/// Puts messages together from bytes that arrive in any portions.
#[derive(Default)]
pub(crate) struct Assembler {
    message: Vec<u8>,
    /// The length so far, of which `message` holds nothing once it is being skipped.
    length: usize,
    skipping: bool,
    missing_in_chunk: usize,
    first_length_byte: Option<u8>,
}

impl Assembler {
    /// Consumes `input` up to the end of the next message, or all of it if no message ends there.
    pub fn next_message(&mut self, input: &mut &[u8]) -> Option<Vec<u8>> {
        while let Some((&byte, after_byte)) = input.split_first() {
            if self.missing_in_chunk > 0 {
                let (data, rest) = input.split_at(self.missing_in_chunk.min(input.len()));
                if !self.skipping {
                    self.message.extend_from_slice(data);
                }
                self.length += data.len();
                self.missing_in_chunk -= data.len();
                *input = rest;
                continue;
            }
            *input = after_byte;
            let Some(first) = self.first_length_byte.take() else {
                self.first_length_byte = Some(byte);
                continue;
            };
            self.missing_in_chunk = usize::from(u16::from_be_bytes([first, byte]));
            if self.missing_in_chunk == 0 && self.length > 0 {
                (self.length, self.skipping) = (0, false);
                return Some(std::mem::take(&mut self.message));
            }
        }
        None
    }

    /// Drops the content of the unfinished message, which will come out empty.
    pub fn skip_message(&mut self) {
        (self.message, self.skipping) = (Vec::new(), self.length > 0);
    }

    pub fn unfinished_bytes(&self) -> usize {
        self.length
    }

    pub fn held_bytes(&self) -> usize {
        self.message.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_survive_any_split_and_noops() {
        let messages: Vec<Vec<u8>> =
            [1, 65_534, 65_535, 65_536, 200_000].map(|length| (0..length).map(|i| (i / 7) as u8).collect()).into();
        let mut wire = NOOP.to_vec();
        for message in &messages {
            write_message(&mut wire, message);
            wire.extend(NOOP);
        }
        for portion in [1, 2, 3, 4096, wire.len()] {
            let mut assembler = Assembler::default();
            let mut received = Vec::new();
            for mut input in wire.chunks(portion) {
                received.extend(std::iter::from_fn(|| assembler.next_message(&mut input)));
            }
            assert!(received == messages, "portions of {portion}");
        }
    }
}
