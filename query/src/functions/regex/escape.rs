//! What follows a backslash.

use super::translate::{Translated, Translator};

const VERTICAL_SPACE: &str = r"[\n-\r\x{85}\x{2028}\x{2029}]";
const POSIX_CLASSES: [&str; 13] = [
    "Alnum", "Alpha", "ASCII", "Blank", "Cntrl", "Digit", "Graph", "Lower", "Print", "Punct", "Space", "Upper",
    "XDigit",
];

pub(super) enum Item {
    Char(char),
    /// In the parser's syntax.
    Written(String),
}

pub(super) fn literal(c: char) -> String {
    if c.is_alphanumeric() { c.into() } else { format!(r"\x{{{:x}}}", u32::from(c)) }
}

impl Translator<'_> {
    pub fn escape_outside_class(&mut self) -> Translated<Item> {
        let Some(letter) = self.rest.chars().next().filter(|letter| "123456789kRbBAGz".contains(*letter)) else {
            return self.escape();
        };
        self.next_char();
        Ok(Item::Written(match letter {
            'R' => format!(r"(?:\r\n|{VERTICAL_SPACE})"),
            'G' => r"\A".into(),
            'k' => format!(r"\k{}>", self.take_until('>')?),
            '1'..='9' => format!(r"\k<{}>", self.group_number(letter as usize - '0' as usize)),
            anchor => format!(r"\{anchor}"),
        }))
    }

    /// A character or a set of them. Sets nest in both dialects, so each is also right between brackets.
    pub fn escape(&mut self) -> Translated<Item> {
        let letter = self.next_char().ok_or("it ends in a backslash")?;
        if let Some(set) = self.set(letter.to_ascii_lowercase())? {
            return Ok(Item::Written(if letter.is_ascii_uppercase() { format!("[^{set}]") } else { set }));
        }
        let code = match letter {
            'a' => Some(0x07),
            'e' => Some(0x1b),
            'f' => Some(0x0c),
            'n' => Some(0x0a),
            'r' => Some(0x0d),
            't' => Some(0x09),
            'c' => self.next_char().map(|control| u32::from(control) ^ 0x40),
            '0' => self.octal(),
            'x' | 'u' if self.eat("{") => u32::from_str_radix(self.take_until('}')?, 16).ok(),
            'x' => self.digits(2, 16),
            'u' => self.utf16(),
            _ if letter.is_ascii_alphanumeric() => None,
            _ => Some(letter.into()),
        };
        code.and_then(char::from_u32).map(Item::Char).ok_or_else(|| format!(r"\{letter} does not start a valid escape"))
    }

    fn set(&mut self, letter: char) -> Translated<Option<String>> {
        Ok(Some(match letter {
            'd' | 'w' | 's' if self.flags.unicode_classes => format!(r"\{letter}"),
            'd' => "[0-9]".into(),
            'w' => "[0-9A-Za-z_]".into(),
            's' => r"[\t-\r\x20]".into(),
            'h' => r"[\t\x{180e}\p{Zs}]".into(),
            'v' => VERTICAL_SPACE.into(),
            'p' => self.named_set()?,
            _ => return Ok(None),
        }))
    }

    /// The rest of `\pL` or `\p{Alpha}`.
    fn named_set(&mut self) -> Translated<String> {
        let name = match self.next_char().ok_or(r"\p needs the name of a class")? {
            '{' => self.take_until('}')?.to_string(),
            letter => letter.to_string(),
        };
        let is_posix = POSIX_CLASSES.contains(&name.as_str());
        Ok(if is_posix { format!("[[:{}:]]", name.to_lowercase()) } else { format!(r"\p{{{name}}}") })
    }

    /// A further digit belongs to a back-reference only if there is such a group.
    fn group_number(&mut self, mut number: usize) -> usize {
        while let Some(digit) = self.rest.chars().next().and_then(|digit| digit.to_digit(10)) {
            let longer = number * 10 + digit as usize;
            if longer > self.captures {
                break;
            }
            self.next_char();
            number = longer;
        }
        number
    }

    /// Takes exactly `count` digits, or none.
    fn digits(&mut self, count: usize, radix: u32) -> Option<u32> {
        let (digits, rest) = self.rest.split_at_checked(count)?;
        let value = digits.chars().try_fold(0, |value, digit| Some(value * radix + digit.to_digit(radix)?))?;
        self.rest = rest;
        Some(value)
    }

    /// Up to three digits, as many as keep it within a byte.
    fn octal(&mut self) -> Option<u32> {
        let most = if self.rest.starts_with(['0', '1', '2', '3']) { 3 } else { 2 };
        (1..=most).rev().find_map(|count| self.digits(count, 8))
    }

    fn utf16(&mut self) -> Option<u32> {
        let first = self.digits(4, 16)?;
        if char::from_u32(first).is_some() || !self.eat(r"\u") {
            return Some(first);
        }
        let pair = [first as u16, self.digits(4, 16)? as u16];
        char::decode_utf16(pair).next()?.ok().map(u32::from)
    }
}
