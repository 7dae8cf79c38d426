//! Decides whether a word is a keyword, a name or a function.

use super::{Expect, ExpressionEnds, Role, Tagger, phrases};
use crate::error::SyntaxError;
use crate::lexer::Token;

const FIRST_WORDS: &[&str] =
    &["EXPLAIN", "PROFILE", "USE", "SHOW", "CREATE", "ALTER", "DROP", "GRANT", "REVOKE", "TERMINATE", "BACKUP"];
const SELECTOR_WORDS: &[&str] = &["ANY", "ALL", "SHORTEST", "PATH", "PATHS", "GROUP", "GROUPS"];
const SHORTEST_PATH_FUNCTIONS: &[&str] = &["shortestPath", "allShortestPaths"];

impl Tagger<'_> {
    pub(super) fn word(&mut self) {
        let (input, at) = (&self.input, self.at);
        match self.expect {
            _ if self.in_pattern() => self.pattern_word(),
            Expect::Statement => self.first_word(),
            Expect::Label => self.name(Expect::LabelOperator),
            Expect::MapKey if input.is(at + 1, ":") => {
                self.name(Expect::Keyword);
                self.fixed(":", Expect::Operand);
            }
            Expect::Procedure => self.dotted_name(Token::Name, Expect::Keyword),
            Expect::Element if input.begins_anonymous_element(at) => self.keyword(),
            Expect::SchemaName if self.schema_name_is_absent() => self.keyword(),
            Expect::Name | Expect::MapKey | Expect::Element | Expect::SchemaName => self.name(Expect::Keyword),
            Expect::ShowWord if !input.is_any(at, &["YIELD", "WHERE", "RETURN"]) => self.name(Expect::ShowWord),
            Expect::CaseTest if self.begins_case_test() => self.keyword(),
            Expect::TrimArgument => self.trim_word(),
            Expect::Operand | Expect::CaseTest => self.operand_word(),
            _ => self.keyword(),
        }
    }

    fn name(&mut self, then: Expect) {
        let name = self.input.name(self.at).unwrap_or_default().to_string();
        self.emit(Token::Name(name), 1, then);
    }

    fn dotted_name(&mut self, token: fn(String) -> Token, then: Expect) {
        let end = self.input.dotted_name_end(self.at);
        let parts: Vec<&str> = (self.at..end).filter_map(|at| self.input.name(at)).collect();
        self.emit(token(parts.join(".")), end - self.at, then);
    }

    fn first_word(&mut self) {
        let (input, at) = (&self.input, self.at);
        let names_transactions = || input.is_any(at + 1, &["TRANSACTION", "TRANSACTIONS"]);
        match input.which(at, FIRST_WORDS) {
            Some("SHOW") if names_transactions() => self.transaction_command("SHOW TRANSACTIONS"),
            Some("TERMINATE") if names_transactions() => self.transaction_command("TERMINATE TRANSACTIONS"),
            Some("BACKUP") if input.is(at + 1, "DATABASE") => {
                self.emit(Token::Fixed("BACKUP DATABASE"), 2, Expect::Keyword);
            }
            Some("PROFILE") if input.is(at + 1, "VIEW") => self.emit(Token::Fixed("PROFILE VIEW"), 2, Expect::Name),
            Some(mode @ ("EXPLAIN" | "PROFILE")) => self.fixed(mode, Expect::Statement),
            Some("USE") => {
                self.fixed("USE", Expect::Name);
                if self.input.is_name(self.at) {
                    self.dotted_name(Token::Name, Expect::Statement);
                }
            }
            Some("SHOW") => self.fixed("SHOW", Expect::ShowWord),
            Some("GRANT" | "REVOKE") => {
                self.frame.added_phrases = phrases::ACCOUNT;
                self.keyword();
            }
            Some("CREATE" | "ALTER" | "DROP") if !input.is(at + 1, "(") && !input.is(at + 2, "=") => {
                let noun = at + if input.is(at + 1, "OR") { 3 } else { 1 };
                self.frame.added_phrases =
                    match input.which(noun, &["TRIGGER", "CONSTRAINT", "USER", "CURRENT", "ROLE"]) {
                        Some("TRIGGER") => phrases::TRIGGER,
                        Some("CONSTRAINT") => phrases::CONSTRAINT,
                        Some(_) => phrases::ACCOUNT,
                        None => phrases::COMMAND,
                    };
                self.keyword();
            }
            _ => self.keyword(),
        }
    }

    fn transaction_command(&mut self, command: &'static str) {
        let has_ids = !self.input.is_any(self.at + 2, &["YIELD", "WHERE", "RETURN"]);
        self.emit(Token::Fixed(command), 2, if has_ids { Expect::Operand } else { Expect::Keyword });
    }

    /// `CYPHER 5 runtime=slotted views=off`. All but `views` tune another engine.
    pub(super) fn query_options(&mut self) -> Result<(), SyntaxError> {
        self.at += 1;
        if matches!(self.input.token(self.at), Some(Token::Magnitude(_) | Token::Float(_))) {
            self.at += 1;
        }
        while self.input.is_name_before(self.at, "=") {
            if self.input.is(self.at, "views") {
                let Some(value) = self.input.which(self.at + 2, &["on", "off"]) else {
                    return Err(SyntaxError::new("The option views must be on or off", self.input.span(self.at + 2)));
                };
                self.may_use_views = value == "on";
            }
            self.at += 3;
        }
        Ok(())
    }

    fn keyword(&mut self) {
        let Some(phrase) = phrases::longest(&self.input, self.at, self.frame.added_phrases) else {
            return self.emit(Token::Word, 1, Expect::Keyword);
        };
        if phrase.then == Expect::Label {
            return self.fixed("IS label", Expect::Label);
        }
        // A view's name is no function, even with a key after it.
        let reads_view = phrase.words[..] == ["FROM"] && self.frame.role != Role::Trim;
        for word in &phrase.words {
            self.fixed(word, if reads_view { Expect::Name } else { phrase.then });
        }
        self.frame.pattern_end = if phrase.then == Expect::Pattern { usize::MAX } else { 0 };
        match phrase.words[0] {
            "END" => self.frame.open_cases = self.frame.open_cases.saturating_sub(1),
            "FOREACH" => self.announce(self.at, Role::Foreach),
            "WHERE" if self.frame.role == Role::Element => self.frame.role = Role::Plain,
            "CALL" if self.input.is(self.at, "(") => self.announce(self.input.after(self.at), Role::CallBody),
            "CALL" => self.announce(self.at, Role::CallBody),
            _ => {}
        }
        let in_batching = self.frame.added_phrases == phrases::BATCHING;
        let batching_word = matches!(phrase.words[0], "IN" | "CONCURRENT" | "OF" | "ROW" | "ROWS" | "ON" | "REPORT");
        if phrase.then == Expect::ViewQuery || in_batching && !batching_word {
            self.frame.added_phrases = &[];
        }
    }

    fn pattern_word(&mut self) {
        let (input, at) = (&self.input, self.at);
        if input.is(at + 1, "=") {
            self.name(Expect::Pattern);
        } else if let Some(word) = input.which(at, SELECTOR_WORDS) {
            self.fixed(word, Expect::Pattern);
        } else if let Some(word) = input.which(at, SHORTEST_PATH_FUNCTIONS) {
            self.before_bracket(word, Role::Pattern);
        } else {
            self.keyword();
        }
    }

    fn operand_word(&mut self) {
        let (input, at) = (&self.input, self.at);
        let next = at + 1;
        let special = [
            "NULL", "TRUE", "FALSE", "NAN", "INF", "INFINITY", "NOT", "DISTINCT", "CASE", "EXISTS", "COUNT", "COLLECT",
            "ALL",
        ];
        match input.which(at, &special) {
            Some(word @ ("NULL" | "TRUE" | "FALSE")) => self.fixed(word, Expect::Keyword),
            Some(word @ ("NAN" | "INF" | "INFINITY")) if !input.is_any(next, &[".", ":", "(", "[", "{"]) => {
                self.emit(Token::Float(if word == "NAN" { f64::NAN } else { f64::INFINITY }), 1, Expect::Keyword);
            }
            Some(word @ ("NOT" | "DISTINCT")) if input.starts_operand(next) => self.fixed(word, Expect::Operand),
            Some("ALL") if self.is_all_of_aggregate() => self.at += 1,
            Some("DISTINCT") if input.is(next, "*") => self.fixed("DISTINCT", Expect::Operand),
            Some("CASE") if self.is_case_keyword() => {
                self.frame.open_cases += 1;
                let has_operand = !input.is(next, "WHEN") || input.is_any(next + 1, &["WHEN", "."]);
                self.fixed("CASE", if has_operand { Expect::Operand } else { Expect::Keyword });
            }
            Some("COUNT") if input.is(next, "(") && input.is(next + 1, "*") => self.fixed("count", Expect::Keyword),
            Some(word @ ("EXISTS" | "COUNT" | "COLLECT")) if input.opens_subquery(next) => {
                self.before_bracket(word, Role::Pattern);
            }
            _ if input.is(input.dotted_name_end(at), "(") => self.function(),
            _ => self.name(Expect::Keyword),
        }
    }

    fn is_case_keyword(&self) -> bool {
        let (input, at) = (&self.input, self.at);
        let opens_case = |at| self.expression_ends.get_or_init(|| ExpressionEnds::new(input)).opens_case(input, at);
        if input.is(at + 1, "WHEN") {
            // In `CASE case WHEN`, the second is a keyword only if a further `WHEN` follows its `END`.
            let follows_case = self.output.last().is_some_and(|last| last.token == Token::Fixed("CASE"));
            return !follows_case || opens_case(at - 1);
        }
        // If what follows could not follow a variable either, the grammar should say that `WHEN` is missing.
        let may_follow_variable =
            matches!(input.token(at + 1), Some(Token::Fixed(_))) || phrases::begins_query_phrase(input, at + 1);
        input.starts_operand(at + 1) && (!may_follow_variable || opens_case(at))
    }

    /// `count(ALL x)` spells out the default, while `count(all IN xs)` reads a variable.
    fn is_all_of_aggregate(&self) -> bool {
        let (input, next) = (&self.input, self.at + 1);
        matches!(&self.output[..], [.., function, _] if matches!(function.token, Token::Function(_)))
            && !matches!(input.token(next), None | Some(Token::Fixed(_)))
            && (!phrases::begins_query_phrase(input, next) || input.is_any(next + 1, &[")", "."]))
    }

    fn function(&mut self) {
        let (input, at) = (&self.input, self.at);
        let special = ["all", "any", "none", "single", "reduce", "trim", "shortestPath", "allShortestPaths"];
        match input.which(at, &special).filter(|_| input.is(at + 1, "(")) {
            Some("reduce") => self.before_bracket("reduce", Role::Mapping),
            Some("trim") => self.before_bracket("trim", Role::Trim),
            Some(word @ ("all" | "any" | "none" | "single")) => self.before_bracket(word, Role::Binder),
            Some(word) => self.before_bracket(word, Role::Pattern),
            None => self.dotted_name(Token::Function, Expect::Keyword),
        }
    }

    fn before_bracket(&mut self, keyword: &'static str, role: Role) {
        self.fixed(keyword, Expect::Keyword);
        self.announce(self.at, role);
    }

    fn trim_word(&mut self) {
        let (input, at) = (&self.input, self.at);
        let continues = input.is_any(at + 1, &[")", ",", ".", "+", "[", "||"]);
        match input.which(at, &["BOTH", "LEADING", "TRAILING", "FROM"]).filter(|_| !continues) {
            Some("FROM") => self.fixed("FROM", Expect::Operand),
            Some(side) => self.fixed(side, Expect::TrimArgument),
            None => self.operand_word(),
        }
    }

    fn begins_case_test(&self) -> bool {
        let (input, next) = (&self.input, self.at + 1);
        match input.which(self.at, &["IS", "STARTS", "ENDS", "CONTAINS", "IN"]) {
            Some("IS") => input.is(next, "::") || input.is_name(next) && !input.is(next, "THEN"),
            Some("STARTS" | "ENDS") => input.is(next, "WITH"),
            Some(_) => input.starts_operand(next),
            None => false,
        }
    }

    fn schema_name_is_absent(&self) -> bool {
        let (input, at) = (&self.input, self.at);
        input.is_any(at, &["FOR", "ON"]) && input.is_any(at + 1, &["(", ":"])
            || input.is(at, "FOR") && input.is(at + 1, "VIEW")
            || input.is(at, "IF") && input.is_any(at + 1, &["NOT", "EXISTS"])
    }
}
