use retegraph_syntax::{Span, SyntaxError, parse};

#[test]
fn rendering_counts_characters_and_points_at_the_spot() {
    let text = "MATCH (é)\r\nWHERE é.x = )\r\nRETURN 1";
    let expected = "Invalid input ')': expected an expression (line 2, column 13 (offset: 23))\n\
                    \"WHERE é.x = )\"\n             ^";
    assert_eq!(parse(text).unwrap_err().render(text), expected);
}

#[test]
fn a_long_line_is_clipped() {
    let text = format!("{0}#{0}", "é".repeat(5000));
    let rendered = SyntaxError::new("Bad", Span::new(10_000, 10_001)).render(&text);
    let lines: Vec<&str> = rendered.lines().collect();
    assert_eq!(lines[1], format!("\"...{}#{}...\"", "é".repeat(100), "é".repeat(99)));
    assert_eq!(lines[1].chars().position(|c| c == '#'), lines[2].find('^'));
}

#[test]
fn messages_name_the_cause() {
    let cases = [
        ("MATCH n RETURN n", "Invalid input 'n': expected a pattern"),
        ("MATCH (n:) RETURN n", "Invalid input ')': expected a label or type name"),
        ("MATCH (n) RETRUN n", "Invalid input 'RETRUN': expected a relationship, a clause such as MATCH or RETURN"),
        ("RETURN 1 ORDER x", "Invalid input 'x': expected 'BY'"),
        ("RETURN (1", "Invalid input '': expected ')'"),
        ("RETURN f(1 2)", "Invalid input '2': expected an operator, ')' or ','"),
        (
            "CREATE TABLE t",
            "expected a pattern, 'INDEX', 'CONSTRAINT', 'MATERIALIZED', 'OR', 'TRIGGER', 'USER', 'ROLE' or 'VIEW'",
        ),
        ("RETURN 1; RETURN 2", "Invalid input 'RETURN': expected the end of the statement"),
        ("RETURN x :: INTEGR", "Invalid input 'INTEGR': expected a type"),
        ("RETURN 9223372036854775808", "integer is too large"),
        ("RETURN -0x8000000000000001", "integer is too large"),
        ("RETURN 1e999", "floating point number is too large"),
        ("RETURN 12ab", "Invalid input '12ab': invalid number literal"),
        ("RETURN 1__0", "invalid number literal"),
        ("RETURN 010", "an octal one begins with 0o"),
        ("RETURN 4 — 2", "unexpected character U+2014"),
        (r"RETURN '\uD83D'", "Invalid Unicode escape"),
        ("RETURN 'a", "Unterminated string"),
        ("RETURN `a", "Unterminated name"),
        ("RETURN /* a", "Unterminated comment"),
        ("RETURN 1 UNION RETURN 1 UNION ALL RETURN 1", "Invalid combination of UNION and UNION ALL"),
        ("MATCH (n:A:B|C)", "Mixing label expression symbols"),
        ("MATCH ()-[*]->+()", "cannot also have a quantifier"),
        ("MATCH ()-->{3,2}()", "lower bound which exceeds"),
        ("MATCH ANY 0 ()", "greater than 0"),
        ("CREATE USER ada", "expected 'IF' or 'SET'"),
        ("CREATE OR REPLACE ROLE r IF NOT EXISTS", "both OR REPLACE and IF NOT EXISTS"),
        ("ALTER USER ada SET STATUS ACTIVE SET STATUS SUSPENDED", "given twice"),
        ("ALTER USER ada SET PASSWORD secret", "Invalid input 'secret'"),
        ("TERMINATE TRANSACTIONS", "expected an expression"),
        ("USE system RENAME USER ada TO bob", "cannot be renamed"),
        ("START n = node(1) RETURN n", "Invalid input 'START'"),
        ("CREATE TEXT INDEX ON :L(p)", "needs FOR (n:Label) ON"),
        ("CREATE VIEW $name AS RETURN 1", "A parameter as the name of a view"),
        ("USING PERIODIC COMMIT LOAD CSV FROM 'f' AS row", "PERIODIC COMMIT is not supported"),
        ("SET 1 = 2", "SET expects a variable or a property"),
        ("SET n:A|B", "take plain labels"),
        ("REMOVE n", "REMOVE expects a property"),
        ("CREATE INDEX FOR (n:L) ON (m.p)", "Variable `m` not defined"),
        ("CREATE INDEX FOR (n) ON (n.p)", "exactly one label"),
        ("CREATE CONSTRAINT FOR (n:L) REQUIRE n.p IS REL KEY", "does not agree with the pattern"),
        ("CREATE OR REPLACE VIEW v IF NOT EXISTS AS RETURN 1", "both OR REPLACE and IF NOT EXISTS"),
    ];
    for (text, fragment) in cases {
        let message = parse(text).expect_err(text).message;
        assert!(message.contains(fragment), "{text}: {message}");
    }
}
