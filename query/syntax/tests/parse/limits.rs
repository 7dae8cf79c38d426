use retegraph_syntax::ast::ClauseKind;
use retegraph_syntax::{MAX_DEPTH, parse};

use super::{expressions, query, statements};

/// A head, then an opener and a closer that repeat around a core.
const NESTINGS: &[[&str; 4]] = &[
    ["RETURN ", "", "1", "+1"],
    ["RETURN ", "NOT ", "a", ""],
    ["RETURN ", "-", "a", ""],
    ["RETURN ", "", "a", ".b"],
    ["RETURN ", "", "a", "[0]"],
    ["RETURN ", "", "a", " IS NULL"],
    ["RETURN ", "[", "1", "]"],
    ["RETURN ", "{a:", "1", "}"],
    ["RETURN ", "f(", "1", ")"],
    ["RETURN ", "(a AND ", "b", ")"],
    ["RETURN ", "CASE 1 WHEN 1, ", "1", " THEN 1 END"],
    ["RETURN ", "[x IN a | ", "1", "]"],
    ["RETURN ", "(a WHERE ", "1", ")--()"],
    ["RETURN ", "EXISTS { MATCH (a {k: ", "1", "}) }"],
    ["RETURN ", "COUNT { RETURN ", "1", " }"],
    ["RETURN a:", "!", "A", ""],
    ["RETURN a:", "(A|", "B", ")"],
    ["RETURN a :: ", "LIST<", "INT", ">"],
    ["RETURN a :: ", "", "INT", " LIST"],
    ["MATCH ", "(", "(a)", ")"],
    ["", "CALL { ", "FINISH", " }"],
    ["", "FOREACH (x IN a | ", "FINISH", ")"],
];

#[test]
fn every_kind_of_nesting_is_capped_within_a_small_stack() {
    let check = || {
        for [head, opener, core, closer] in NESTINGS {
            let nested = |levels: usize| parse(&[head, &*opener.repeat(levels), core, &closer.repeat(levels)].concat());
            let message = nested(20_000).expect_err(opener).message;
            assert!(message.contains("nested too deeply"), "{opener}{core}{closer}: {message}");

            let deepest = (20..MAX_DEPTH).rev().find_map(|levels| nested(levels).ok()).expect(opener);
            assert_eq!(format!("{:?}", deepest.clone()), format!("{deepest:?}"));
        }
    };
    std::thread::Builder::new().stack_size(2 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn the_cap_is_exact() {
    let chain = |levels: usize| parse(&format!("RETURN a{}", ".b".repeat(levels - 2)));
    assert!(chain(MAX_DEPTH).is_ok());
    assert!(chain(MAX_DEPTH + 1).is_err());
}

#[test]
fn width_is_not_depth() {
    assert_eq!(query(&"CREATE (:A {k: 1})-[:T]->() ".repeat(10_000)).parts[0].len(), 10_000);
    assert_eq!(query(&["RETURN 1"; 10_000].join(" UNION ")).parts.len(), 10_000);
    for wide in [
        format!("[{}]", ["1"; 100_000].join(",")),
        ["a = 1"; 10_000].join(" OR "),
        ["()"; 10_000].join("-->"),
        format!("{}1{}", "(".repeat(100_000), ")".repeat(100_000)),
    ] {
        assert!(matches!(query(&format!("RETURN {wide}")).parts[0][0].kind, ClauseKind::Return(_)));
    }
}

#[test]
fn unpaired_brackets_are_refused() {
    for bracket in ["(", "[", "{", ")", "[x IN ", "[(a)-", "(a)-[", "CALL ("] {
        assert!(parse(&format!("RETURN {}", bracket.repeat(100_000))).is_err(), "{bracket}");
    }
}

#[test]
fn mutated_statements_never_panic() {
    let expressions = expressions::EQUIVALENT.iter().chain(expressions::FRAGMENTS);
    let statements = statements::EQUIVALENT.iter().chain(statements::FRAGMENTS);
    let corpus: Vec<Vec<char>> = (expressions.map(|(text, _)| format!("RETURN {text}").chars().collect()))
        .chain(statements.map(|(text, _)| text.chars().collect()))
        .collect();

    let seed = 0x5eed;
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..50_000 {
        let mut chars = corpus[random.usize(..corpus.len())].clone();
        for _ in 0..random.usize(1..4) {
            let donor = &corpus[random.usize(..corpus.len())];
            let graft = donor.iter().copied().skip(random.usize(..donor.len())).take(random.usize(..12));
            let start = random.usize(..=chars.len());
            chars.splice(start..chars.len().min(start + random.usize(..8)), graft);
        }
        let text: String = chars.into_iter().collect();
        let outcome = std::panic::catch_unwind(|| match parse(&text) {
            Ok(statement) => statement.span,
            Err(error) => {
                error.render(&text);
                error.span
            }
        });
        assert!(outcome.is_ok_and(|span| text.get(span.start..span.end).is_some()), "{text}");
    }
}

#[test]
fn any_text_gives_a_statement_or_an_error_inside_it() {
    let pieces = [
        "RETURN ",
        "case ",
        "WHEN ",
        "END ",
        "a",
        "é",
        "😀",
        "0",
        "0x",
        "1e",
        ".",
        "_",
        "$",
        "'",
        "\"",
        "`",
        "\\",
        "\\u",
        "\\U",
        "0027",
        "0060",
        "d83d",
        "\\u0061",
        "\\u0060",
        "\\u0027",
        "\\ud83d\\ude00",
        "/*",
        "*/",
        "//",
        "\n",
        " ",
        "-",
        "(",
        ")",
        "\0",
        "\u{2013}",
    ];
    let mut random = fastrand::Rng::with_seed(0x1e7);
    let mut parsed = 0;
    for _ in 0..100_000 {
        let rest: String = (0..random.usize(..10)).filter_map(|_| random.choice(pieces)).collect();
        let text = format!("RETURN {rest}");
        let outcome = parse(&text);
        parsed += usize::from(outcome.is_ok());
        let span = outcome.map_or_else(|error| error.span, |statement| statement.span);
        assert!(text.get(span.start..span.end).is_some(), "{text}");
    }
    assert!(parsed > 1000, "{parsed} were parsed");
}

#[test]
fn many_variables_called_case_take_one_pass() {
    assert!(parse(&format!("RETURN [{}]", ["case + 1"; 100_000].join(","))).is_ok());
    assert!(parse(&format!("RETURN {}", ["case + 1 = 2"; 50_000].join(" OR "))).is_ok());
}
