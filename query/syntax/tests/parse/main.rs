//! Tests of `parse`. Trees are compared through their `Debug` text without spans.

mod errors;
mod expressions;
mod limits;
mod statements;

use retegraph_syntax::ast::{ClauseKind, Query, StatementKind};
use retegraph_syntax::parse;

fn without_spans(tree: &impl std::fmt::Debug) -> String {
    let debug = format!("{tree:?}").replace('"', "");
    let mut pieces = debug.split(", span: Span {");
    let first = pieces.next().unwrap().to_string();
    pieces.fold(first, |text, piece| text + piece.split_once('}').unwrap().1)
}

fn kind(text: &str) -> StatementKind {
    parse(text).unwrap_or_else(|error| panic!("{}", error.render(text))).kind
}

fn query(text: &str) -> Query {
    let StatementKind::Query(query) = kind(text) else { panic!("not a query: {text}") };
    query
}

fn statement_shape(text: &str) -> String {
    without_spans(&kind(text))
}

fn expr_shape(text: &str) -> String {
    let query = query(&format!("RETURN {text}"));
    let ClauseKind::Return(projection) = &query.parts[0][0].kind else { panic!("not a RETURN: {text}") };
    without_spans(&projection.items[0].expr.kind)
}

/// Each pair of texts has the same tree.
fn assert_same(shape: fn(&str) -> String, pairs: &[(&str, &str)]) {
    for (left, right) in pairs {
        assert_eq!(shape(left), shape(right), "{left}");
    }
}

/// Each text's tree holds the fragment.
fn assert_holds(shape: fn(&str) -> String, cases: &[(&str, &str)]) {
    for (text, fragment) in cases {
        let shape = shape(text);
        assert!(shape.contains(fragment), "{text}\nlacks {fragment}\nin {shape}");
    }
}
