use retegraph_storage::{NodeId, Path, RelationshipId, Value};
use retegraph_syntax::ast::BinaryOp;

use super::{check, environment, run};
use crate::Type;
use crate::functions::{Function, operators};

#[test]
fn operators_on_values() {
    check(
        "[7 / 2, -7 % 2, 7 / 2.0, 2 ^ 3, 1 / 0.0, -9223372036854775808 % -1] => [3, -1, 3.5, 8.0, Infinity, 0]
        1 % 0 => ArithmeticError
        9223372036854775807 + 1 => ArithmeticError
        -9223372036854775808 / -1 => ArithmeticError
        ['a' + 1.0, 1 + 'a', 'a' || 'b', [1] + 2, 'a' + [1], [1] + null] => ['a1.0', '1a', 'ab', [1, 2], ['a', 1], null]
        'a' || 1 => TypeError
        [1 IN [1.0], 1 IN [null], null IN [], [1] IN [[2]], 1 IN null] => [true, null, false, false, null]
        ['ab' STARTS WITH 'a', 'ab' ENDS WITH 'a', 1 CONTAINS 'a'] => [true, false, null]
        [[1, 2][-1], [1, 2][2], [1][-9223372036854775808], {a: 1}['a']] => [2, null, null, 1]
        [1][0.0] => TypeError
        [[1, 2, 3][-2..9], [1, 2][2..1], [1][null..1]] => [[2, 3], [], null]
        [null IS :: INT, null IS :: INT NOT NULL, [1, 'a'] IS :: LIST<INT | STRING>] => [true, false, true]",
    );
}

#[test]
fn operators_on_types() {
    let add = |left, right| operators::binary_type(BinaryOp::Add, left, right);
    assert_eq!(add(Type::INTEGER, Type::FLOAT), Some(Type::FLOAT));
    assert_eq!(add(Type::NODE.list(), Type::STRING), Some(Type::NODE.or(Type::STRING).list()));
    assert_eq!(add(Type::DURATION, Type::DATE), Some(Type::DATE));
    assert_eq!(add(Type::DATE, Type::DATE), None);
}

#[test]
fn regular_expressions() {
    check(
        r"['ab' =~ 'a', 'ab' =~ 'a|ab', 'AB' =~ '(?i)a.', 1 =~ 'a'] => [false, true, true, null]
        ['é' =~ '\\w', 'a-1' =~ '[\\w-]+', 'a.' =~ '\\Qa.\\E', 'a1' =~ '\\p{Alpha}\\d'] => [false, true, true, true]
        ['ab' =~ '(?!b).*', 'aa' =~ '(a)\\1', 'a' =~ '(?x) a # one'] => [true, true, true]
        'a' =~ 'a)(' => SemanticError
        'aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa' =~ '(a|aa)+(?=a)\\1b' => ArgumentError",
    );
}

#[test]
fn strings() {
    check(
        r"[toUpper('ßé'), lower('É'), trim(' a '), btrim('xyax', 'yx'), rtrim(' a ')] => ['SSÉ', 'é', 'a', 'a', ' a']
        [left('äöü', 2), right('äöü', 2), right('a', 0), left(null, null)] => ['äö', 'öü', '', null]
        [substring('äöü', 1), substring('äöü', 1, 1), substring('a', 9)] => ['öü', 'ö', '']
        substring('a', -1) => ArgumentError
        left('a', null) => TypeError
        [replace('aba', 'a', 'xy'), reverse('äb'), char_length('😀')] => ['xybxy', 'bä', 1]
        [split('a,', ','), split('ab', ''), split('a.b;', ['.', ';'])] => [['a', ''], ['a', 'b'], ['a', 'b', '']]
        [size(normalize('é', NFD)), normalize('é', NFD) IS NORMALIZED, 1 IS NORMALIZED] => [2, false, null]",
    );
}

#[test]
fn a_string_that_would_be_too_large_is_refused() {
    let long = Value::from("a".repeat(1 << 16));
    let replaced = Function::find("replace").unwrap().call(&[long.clone(), "a".into(), long], &mut environment());
    assert!(replaced.unwrap_err().message().contains("too large"));
}

#[test]
fn mathematics() {
    check(
        "[abs(-1), abs(-1.5), sign(-0.1), ceil(1), sqrt(-1), haversin(0)] => [1, 1.5, -1, 1.0, NaN, 0.0]
        abs(-9223372036854775808) => ArithmeticError
        [round(1.5), round(-1.5), round(-0.2), round(-1.55, 1), round(2.675, 2)] => [2.0, -1.0, 0.0, -1.6, 2.68]
        [round(2.5, 0, 'HALF_EVEN'), round(-1.21, 1, 'FLOOR'), round(1e-9, 2, 'UP')] => [2.0, -1.3, 0.01]
        [round(1e300, 400), round(0.0 / 0), round(9.99, 1)] => [1.0E300, NaN, 10.0]
        round(1, 1, 'SIDEWAYS') => ArgumentError",
    );
}

#[test]
fn lists() {
    check(
        "[head([]), last([1, 2]), tail([]), reverse([1, 2]), isEmpty({})] => [null, 2, [], [2, 1], true]
        [range(0, 5, 2), range(2, 0, -1), range(1, 0), keys({b: 1, a: 2})] => [[0, 2, 4], [2, 1, 0], [], ['a', 'b']]
        range(-9223372036854775808, 9223372036854775807, 9223372036854775807)[2] => 9223372036854775806
        range(0, 9223372036854775807) => ArgumentError
        range(0, 1, 0) => ArgumentError
        range(0, 1.0) => ArgumentError",
    );
}

#[test]
fn conversions() {
    check(
        "toIntegerList(['2.9', '1e3', 'inf', true, -2.9, [], '1e30']) => [2, 1000, null, 1, -2, null, null]
        toInteger('9007199254740993.5') => 9007199254740993
        toInteger('9223372036854775808') => TypeError
        toFloatList([' 1 ', 'NaN', 'nan', true]) => [1.0, NaN, null, null]
        toBooleanList([' TRUE', 'no', 0, 1.0]) => [true, null, false, null]
        toStringList([1e10, {}, time('12:00'), localtime('12:00:00.50')]) => ['1.0E10', null, '12:00:00Z', '12:00:00.5']
        toFloat(true) => TypeError
        [nullIf(1, 1.0), nullIf(1, null)] => [null, 1]
        [valueType(null), valueType([])] => ['NULL', 'LIST<NOTHING> NOT NULL']
        valueType([1, 'a', null]) => 'LIST<STRING | INTEGER> NOT NULL'
        valueType([[], [1]]) => 'LIST<LIST<INTEGER NOT NULL> NOT NULL> NOT NULL'
        randomUUID() =~ '[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}' => true",
    );
}

#[test]
fn elements() {
    let path = Value::from(Path { nodes: vec![NodeId(1), NodeId(2)], relationships: vec![RelationshipId(7)] });
    let call = |name, argument: &Value| {
        Function::find(name).unwrap().call(std::slice::from_ref(argument), &mut environment()).unwrap().to_string()
    };
    assert_eq!(["length", "nodes", "relationships"].map(|name| call(name, &path)), ["1", "[(1), (2)]", "[[#7]]"]);
}

#[test]
fn points() {
    check(
        "point({x: 1, y: 2, z: 3}).crs => 'cartesian-3d'
        [point({longitude: 190, latitude: 1}).x, point({x: null, y: 1})] => [-170.0, null]
        point({longitude: 0, latitude: 91}) => ArgumentError
        point({x: 1, y: 2, srid: 9157}) => ArgumentError
        point({x: 1, y: 2}).latitude => ArgumentError
        point.distance(point({x: 0, y: 0}), point({x: 3, y: 4})) => 5.0
        point.distance(point({x: 0, y: 0}), point({x: 3, y: 4, z: 0})) => null
        round(point.distance(point({latitude: 0, longitude: 0}), point({latitude: 0, longitude: 1}))) => 111320.0",
    );
    let across_date_line = |longitude: i32| {
        let [point, low, high] = [longitude, 170, -170].map(|x| format!("point({{longitude: {x}, latitude: 0}})"));
        run(&format!("point.withinBBox({point}, {low}, {high})"), &mut environment()).unwrap()
    };
    assert_eq!([180, 0].map(across_date_line), [true.into(), false.into()]);
}
