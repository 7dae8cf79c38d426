//! How a function presents itself: to the binder, to `SHOW FUNCTIONS` and in the manual.

use crate::Type;

/// Functions and procedures that only the binder calls have names that start with this, and are not listed.
pub const INTERNAL_PREFIX: &str = "internal.";

#[derive(Clone, Copy)]
pub struct Declaration {
    /// As the manual spells it. Calls ignore case.
    pub name: &'static str,
    /// The name and its parameters, as in `round(value, precision?, mode?)`. A call may leave out those with a `?`.
    pub heading: &'static str,
    pub description: &'static str,
    /// What each argument may be. A call is checked against these when compiled, and again when run.
    pub parameters: &'static [Type],
    /// How many of the parameters must be given.
    pub required: usize,
    pub returns: Type,
}

impl Declaration {
    /// Does not compile unless the heading names a parameter for each type.
    pub(crate) const fn new(
        heading: &'static str,
        description: &'static str,
        parameters: &'static [Type],
        returns: Type,
    ) -> Self {
        let bytes = heading.as_bytes();
        let mut name_length = 0;
        while bytes[name_length] != b'(' {
            name_length += 1;
        }
        let named = if bytes[name_length + 1] == b')' { 0 } else { count(bytes, b',') + 1 };
        assert!(named == parameters.len(), "the heading must name each parameter");
        let name = heading.split_at(name_length).0;
        Self { name, heading, description, parameters, required: named - count(bytes, b'?'), returns }
    }

    pub fn parameter_names(&self) -> impl Iterator<Item = &'static str> + use<> {
        let list = &self.heading[self.name.len() + 1..self.heading.len() - 1];
        list.split_terminator(", ").map(|name| name.trim_end_matches('?'))
    }
}

const fn count(bytes: &[u8], wanted: u8) -> usize {
    let mut found = 0;
    let mut position = 0;
    while position < bytes.len() {
        found += (bytes[position] == wanted) as usize;
        position += 1;
    }
    found
}
