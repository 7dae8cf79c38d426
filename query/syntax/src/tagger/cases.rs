//! Tells the keyword `CASE` from a variable called `case`: the keyword's operand, if it has one, ends at a `WHEN`.
//!
//! Where an expression ends is found for all tokens in one pass from the right, since a look ahead from each `case`
//! would take quadratic time.

use super::input::Input;
use super::phrases;
use crate::lexer::Token;

/// For each token, the index of the first token after the expression that it starts or goes on with.
pub struct ExpressionEnds(Vec<Ends>);

/// The end, by what is due at the token.
#[derive(Clone, Copy)]
struct Ends {
    operand: usize,
    operator: usize,
    /// The words after `IS` or `::`.
    predicate: usize,
    /// A `WHEN`, `THEN`, `ELSE` or `END`. Then it is the index after the `END`.
    branch: usize,
}

impl ExpressionEnds {
    pub fn new(input: &Input) -> Self {
        let count = input.len();
        let mut table =
            Self(vec![Ends { operand: count, operator: count, predicate: count, branch: count }; count + 1]);
        for at in (0..count).rev() {
            let operator = table.after_operator(input, at);
            let is_plain_word = input.is_name(at) && !phrases::begins_query_phrase(input, at);
            table.0[at] = Ends {
                operand: table.after_operand(input, at),
                operator,
                predicate: if is_plain_word { table.get(at + 1).predicate } else { operator },
                branch: table.after_branches(input, at),
            };
        }
        table
    }

    /// Whether the word `CASE` at this index starts an expression.
    pub fn opens_case(&self, input: &Input, at: usize) -> bool {
        input.is(self.get(at + 1).operand, "WHEN")
    }

    fn get(&self, at: usize) -> Ends {
        self.0[at.min(self.0.len() - 1)]
    }

    fn after_operand(&self, input: &Input, at: usize) -> usize {
        let names_variable = input.is_any(at + 1, &["WHEN", "."]);
        match input.token(at) {
            Some(Token::Fixed(")" | "]" | "}" | "," | ";")) => at,
            Some(Token::Fixed("(" | "[" | "{")) => self.get(input.after(at)).operator,
            Some(Token::Fixed(_)) => self.get(at + 1).operand,
            _ if input.is_any(at, &["THEN", "ELSE"]) && !names_variable && input.starts_operand(at + 1) => at,
            _ if input.is(at, "NOT") && input.starts_operand(at + 1) => self.get(at + 1).operand,
            _ if input.is(at, "CASE") && self.opens_case(input, at) => {
                self.get(self.get(self.get(at + 1).operand).branch).operator
            }
            _ if input.is(at, "WHEN") && !names_variable => at,
            _ => self.get(at + 1).operator,
        }
    }

    fn after_operator(&self, input: &Input, at: usize) -> usize {
        match input.token(at) {
            Some(Token::Fixed(")" | "]" | "}" | "," | ";")) => at,
            Some(Token::Fixed("(" | "[" | "{")) => self.get(input.after(at)).operator,
            Some(Token::Fixed("." | ":")) if input.is_name(at + 1) => self.get(at + 2).operator,
            Some(Token::Fixed("::")) => self.get(at + 1).predicate,
            Some(Token::Fixed(_)) => self.get(at + 1).operand,
            _ if input.is(at, "IS") => self.get(at + 1).predicate,
            _ if input.is_any(at, &["AND", "OR", "XOR", "IN", "CONTAINS"]) => self.get(at + 1).operand,
            _ if input.is_any(at, &["STARTS", "ENDS"]) => self.get(at + 2).operand,
            _ => at,
        }
    }

    fn after_branches(&self, input: &Input, at: usize) -> usize {
        if input.is_any(at, &["WHEN", "THEN", "ELSE", ","]) {
            // A test may lack its left side: `WHEN IS NULL`.
            let next = self.get(at + 1);
            self.get(next.operand.max(next.operator)).branch
        } else {
            at + usize::from(input.is(at, "END"))
        }
    }
}
