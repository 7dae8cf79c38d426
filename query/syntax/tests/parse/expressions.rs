use super::{assert_holds, assert_same, expr_shape};

pub const EQUIVALENT: &[(&str, &str)] = &[
    ("a OR b XOR c AND NOT d = e", "a OR (b XOR (c AND (NOT (d = e))))"),
    ("a = b IN c + d * e ^ -f.g", "a = (b IN (c + (d * (e ^ (-(f.g))))))"),
    ("a - b - c ^ d ^ e || f", "((a - b) - ((c ^ d) ^ e)) || f"),
    ("a + b IS NULL IN c", "((a + b) IS NULL) IN c"),
    ("-3 ^ 2", "(-3) ^ 2"),
    ("a<-b", "a < (-b)"),
    ("(a)<-(b)", "a < -b"),
    ("(a)--(1)", "a - -(1)"),
    ("f(a)--(b)", "f(a) - -b"),
    ("(a)-->(b) - 1", "((a)-->(b)) - 1"),
    ("a != b", "a <> b"),
    ("x[1..2][..3][i]", "((x[1 .. 2])[.. 3])[i]"),
    ("[x IN a, b]", "[(x IN a), b]"),
    ("[null IN a]", "[(null IN a)]"),
    ("m[x IN a]", "m[(x IN a)]"),
    ("[x IN a WHERE x:A|B | x]", "[x IN a WHERE (x:A|B) | x]"),
    ("[x IN a WHERE x:A | x:B|C]", "[x IN a WHERE (x:A) | (x:B|C)]"),
    ("[x IN a WHERE x IS :: INT | date(x)]", "[x IN a WHERE (x :: INTEGER) | date(x)]"),
    ("[p = (a)-[:S|T]->(b) WHERE b:A | p]", "[p = (a)-[:S|:T]->(b) WHERE (b:A) | p]"),
    ("reduce(s = a:A|B, x IN a | s % x)", "reduce(s = (a:A|B), x IN a | (s % x))"),
    ("n:A|!B&%", "n IS (A|((!B)&%))"),
    ("n:A:null", "n:A&`null`"),
    ("{not: n:A, end: -1}", "{`not`: (n:A), `end`: -1}"),
    ("n {.in, .*, case, k: 1}", "n {.`in`, .*, case: `case`, k: 1}"),
    ("count {.a} = case {.a}", "`count` {.a} = `case` {.a}"),
    ("x IS NOT TYPED INT ARRAY!", "NOT x :: LIST<SIGNED INTEGER> NOT NULL"),
    ("x :: ANY<BOOL | TIME WITH TIME ZONE> < y", "(x IS :: BOOLEAN | ZONED TIME) < y"),
    ("x IS NOT NORMALIZED", "NOT x IS NFC NORMALIZED"),
    ("trim(LEADING 'x' FROM s)", "ltrim(s, 'x')"),
    ("trim(FROM s) + trim(BOTH FROM from) + trim(c FROM s)", "btrim(s) + btrim(from) + btrim(s, c)"),
    ("normalize(s, nfkd)", "normalize(s, 'NFKD')"),
    ("EXISTS { (:A)-->(b) WHERE b.x }", "exists { MATCH (:A)-->(b) WHERE b.x }"),
    ("CASE end WHEN when THEN then ELSE else END", "CASE `end` WHEN = `when` THEN `then` ELSE `else` END"),
    ("CASE WHEN case.x THEN NOT end AND not.x END", "CASE WHEN `case`.x THEN (NOT `end`) AND `not`.x END"),
    ("0x1F + 0o17 + 1_000 + .5e1 + 1E-1", "31 + 15 + 1000 + 5.0 + 0.1"),
    (r"'\u00e9\uD83D\uDE00\'\d' /* c */ // c", r#""é😀'\\d""#),
];

pub const FRAGMENTS: &[(&str, &str)] = &[
    ("-9223372036854775808", "Integer(-9223372036854775808)"),
    ("-Infinity", "Unary(Minus, Expr { kind: Float(inf)"),
    ("NaN", "Float(NaN)"),
    ("$0 + $`x``y`", "Parameter(0) }, Expr { kind: Parameter(x`y)"),
    ("a < b <= c", "[(Less, Expr { kind: Variable(b) }), (LessOrEqual, "),
    ("a AND b AND c", "And([Expr { kind: Variable(a) }, Expr { kind: Variable(b) }, Expr { kind: Variable(c) }])"),
    ("(a)--(b)", "Pattern("),
    ("(where {k: 1})<-[is*]-(WHERE x)", "variable: Some(Name { text: is }), types: None, direction: Left"),
    ("[(a)-->(b)]", "List([Expr { kind: Pattern("),
    ("[x IN a]", "ListComprehension"),
    ("none(case IN [1] WHERE case > 0)", "quantifier: None, variable: Name { text: case }"),
    ("date.Truncate(DISTINCT x)", "name: date.Truncate, distinct: true"),
    ("trim(both)", "name: trim, distinct: false, args: [Expr { kind: Variable(both)"),
    ("COUNT(*)", "CountStar"),
    ("COUNT { FROM v WHERE x }", "Subquery(Count, Query { parts: [[Clause { kind: From"),
    ("COLLECT { RETURN 1 UNION ALL RETURN 2 }", "union_all: true"),
    ("length(shortestPath((a)-[*..3]-(b)))", "ShortestPath(PathPattern { variable: None, selector: Some(ShortestPath)"),
    ("n:$any(a)|$(b)", "Or([DynamicAny(Expr { kind: Variable(a) }), Name(Dynamic("),
    ("CASE x WHEN > 3, IS NULL, STARTS WITH 'a' THEN 1 END", "Unary(IsNull, Expr { kind: CaseOperand })"),
];

#[test]
fn precedence_and_ambiguities() {
    assert_same(expr_shape, EQUIVALENT);
}

#[test]
fn trees() {
    assert_holds(expr_shape, FRAGMENTS);
}
