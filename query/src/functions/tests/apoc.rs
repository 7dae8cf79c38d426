//! The expected values are model-derived from APOC's manual.

use super::check;

#[test]
fn lists_as_sets() {
    check(
        "apoc.coll.toSet([2, 1, 2.0, null, null]) => [2, 1, null]
        apoc.coll.toSet(null) => null
        apoc.coll.union([1, 2], [2, 3]) => [1, 2, 3]
        apoc.coll.union(null, [2]) => [2]
        apoc.coll.intersection([1, 2, 2, 3], [3, 2]) => [2, 3]
        apoc.coll.subtract([1, 2, 2, 3], [3]) => [1, 2]
        apoc.coll.removeAll([1, 2, 2, 3], [3]) => [1, 2, 2]
        apoc.coll.disjunction([1, 2], [2, 3]) => [1, 3]
        [apoc.coll.contains([[1], 2], [1.0]), apoc.coll.contains(null, 1)] => [true, false]
        [apoc.coll.containsAll([1, 2], [2]), apoc.coll.containsAll([1, 2], [2, 3])] => [true, false]
        [apoc.coll.indexOf([5, 6, 6], 6), apoc.coll.indexOf([5], 7), apoc.coll.occurrences([5, 6, 6], 6)] => [1, -1, 2]
        [apoc.coll.isEqualCollection([1, 2], [2, 1]), apoc.coll.isEqualCollection([1, 2, 2], [1, 1, 2])] => [true, false]
        [apoc.coll.containsDuplicates([1, 1]), apoc.coll.different([1, 1])] => [true, false]
        apoc.coll.duplicates([1, 2, 1]) => [1]
        apoc.coll.duplicatesWithCount([1, 2, 1]) => [{count: 2, item: 1}]
        apoc.coll.frequencies(['a', 'b', 'a']) => [{count: 2, item: 'a'}, {count: 1, item: 'b'}]
        apoc.coll.frequenciesAsMap(['a', 1, 'a']) => {`1`: 1, a: 2}
        apoc.coll.dropDuplicateNeighbors([1, 1, 2, 1]) => [1, 2, 1]",
    );
}

#[test]
fn lists() {
    check(
        "[apoc.coll.sum([1, 2]), apoc.coll.sum([]), apoc.coll.sumLongs([1, 2.9]), apoc.coll.avg([1, 2])] => [3.0, null, 3, 1.5]
        apoc.coll.sum(['a']) => TypeError
        apoc.coll.sumLongs([9223372036854775807, 1]) => ArithmeticError
        [apoc.coll.stdev([1, 3, 5]), apoc.coll.stdev([1, 3], false)] => [2.0, 1.0]
        apoc.coll.runningTotal([1, 2, 0.5]) => [1, 3, 3.5]
        [apoc.coll.min([2, null, 1.5]), apoc.coll.max([2, null, 1.5]), apoc.coll.max([])] => [1.5, 2, null]
        [apoc.coll.sort([2, 3, 1]), apoc.coll.reverse([2, 3, 1]), apoc.coll.sort(null)] => [[1, 2, 3], [1, 3, 2], []]
        apoc.coll.sortMaps([{a: 1}, {}, {a: 2}], 'a') => [{a: 2}, {a: 1}, {}]
        apoc.coll.sortMaps([{a: 2}, {}, {a: 1}], '^a') => [{a: 1}, {a: 2}, {}]
        apoc.coll.sortMulti([{a: 2}, {a: 1, b: 1}, {a: 1, b: 2}], ['^a', 'b'], 1, 1) => [{a: 1, b: 1}]
        apoc.coll.unionAll([1], [1]) => [1, 1]
        [apoc.coll.flatten([1, [2, [3]]]), apoc.coll.flatten([1, [2, [3]]], true)] => [[1, 2, [3]], [1, 2, 3]]
        apoc.coll.zip([1, 2], ['a']) => [[1, 'a'], [2, null]]
        [apoc.coll.pairs([1, 2]), apoc.coll.pairsMin([1, 2])] => [[[1, 2], [2, null]], [[1, 2]]]
        apoc.coll.partition([1, 2, 3], 2) => [[1, 2], [3]]
        apoc.coll.partition([1], 0) => ProcedureCallFailed
        apoc.coll.combinations([1, 2, 3], 2, 3) => [[1, 2], [1, 3], [2, 3], [1, 2, 3]]
        apoc.coll.combinations(range(1, 100), 50) => ArgumentError
        apoc.coll.fill('a', 2) => ['a', 'a']
        apoc.coll.fill('a', 9223372036854775807) => ArgumentError
        [apoc.coll.set([1, 2], 1, 9), apoc.coll.set([1, 2], 2, 9), apoc.coll.insert([1, 2], 2, 9)] => [[1, 9], [1, 2], [1, 2, 9]]
        [apoc.coll.insertAll([1, 2], 1, [8, 9]), apoc.coll.remove([1, 2, 3], 1, 5)] => [[1, 8, 9, 2], [1]]
        apoc.coll.sort(apoc.coll.shuffle([3, 1, 2])) => [1, 2, 3]
        [apoc.coll.randomItem([7]), apoc.coll.randomItems([7], 2), apoc.coll.randomItems([7], 2, true)] => [7, [7], [7, 7]]",
    );
}

#[test]
fn maps() {
    check(
        "apoc.map.fromPairs([['a', 1], [2, 'b'], [null, 3], ['c']]) => {`2`: 'b', a: 1, c: null}
        [apoc.map.fromLists(['a'], [1]), apoc.map.fromValues(['a', 1, 'b', 2])] => [{a: 1}, {a: 1, b: 2}]
        apoc.map.fromLists(['a'], []) => ProcedureCallFailed
        [apoc.map.setKey({a: 1}, 'a', null), apoc.map.setPairs({a: 1}, [['b', 2]])] => [{a: null}, {a: 1, b: 2}]
        [apoc.map.setLists({a: 1}, ['a'], [2]), apoc.map.setValues({}, ['a', 2])] => [{a: 2}, {a: 2}]
        [apoc.map.merge(null, {a: 1}), apoc.map.mergeList([{a: 1, b: 1}, {a: 2}])] => [{a: 1}, {a: 2, b: 1}]
        apoc.map.removeKey({a: 1, b: {a: 2}}, 'a') => {b: {a: 2}}
        apoc.map.removeKeys({a: 1, b: [{a: 2, c: 3}]}, ['a'], {recursive: true}) => {b: [{c: 3}]}
        apoc.map.clean({a: 1, b: '', c: null, d: 2}, ['a'], ['']) => {d: 2}
        [apoc.map.get({a: 1}, 'a'), apoc.map.get({}, 'a', 2), apoc.map.get({}, 'a', null, false)] => [1, 2, null]
        apoc.map.get({}, 'a') => ProcedureCallFailed
        apoc.map.mget({a: 1}, ['a', 'b'], [null, 2]) => [1, 2]
        apoc.map.submap({a: 1, b: 2}, ['a', 'c'], null, false) => {a: 1, c: null}
        [apoc.map.values({a: 1}, ['b', 'a']), apoc.map.values({a: 1}, ['b', 'a'], true)] => [[1], [null, 1]]
        apoc.map.sortedProperties({B: 1, a: 2}) => [['a', 2], ['B', 1]]
        apoc.map.flatten({a: {b: 1, c: {d: 2}}}) => {`a.b`: 1, `a.c.d`: 2}
        apoc.map.unflatten({`a/b`: 1, `a/c/d`: 2}, '/') => {a: {b: 1, c: {d: 2}}}
        apoc.any.properties({a: 1, b: 2}, ['b', 'c']) => {b: 2}",
    );
}

#[test]
fn texts() {
    check(
        r"apoc.text.join(['a', 1, null], '-') => 'a-1-null'
        apoc.text.format('%s|%5d|%-3s|%05d|%,.2f|%x|%%|%1$S', ['a', 42, 'b', -7, 1234.565, 255]) => 'a|   42|b  |-0007|1,234.57|ff|%|A'
        apoc.text.format('%.1f', [0.25], 'de') => '0,3'
        apoc.text.format('%d', ['a']) => ProcedureCallFailed
        apoc.text.format('%s %s', ['a']) => ProcedureCallFailed
        apoc.text.format('%99999999999s', ['a']) => ArgumentError
        [apoc.text.repeat('ab', 2), apoc.text.lpad('é', 3, '0'), apoc.text.rpad('abc', 2)] => ['abab', '00é', 'abc']
        apoc.text.repeat('ab', 9223372036854775807) => ArgumentError
        [apoc.text.slug(' Zoë & co '), apoc.text.clean('Grüße, Zoë!')] => ['Zoë-co', 'gruessezoe']
        [apoc.text.capitalizeAll('ab cd'), apoc.text.decapitalize('AB'), apoc.text.swapCase('aB1')] => ['Ab Cd', 'aB', 'Ab1']
        [apoc.text.camelCase('TWO_WORDS'), apoc.text.upperCamelCase('two$$words')] => ['twoWords', 'TwoWords']
        [apoc.text.snakeCase('twoWords'), apoc.text.toUpperCase('two--words 3')] => ['two-words', 'TWO_WORDS_3']
        [apoc.text.compareCleaned('A b!', 'ab'), apoc.text.compareCleaned(null, '')] => [true, false]
        [apoc.text.base64Encode('???'), apoc.text.base64UrlEncode('???'), apoc.text.base64Decode('YQ')] => ['Pz8/', 'Pz8_', 'a']
        apoc.text.base64Decode('!') => ProcedureCallFailed
        [apoc.text.urlencode('a é&*'), apoc.text.urldecode('a+%C3%A9%2B')] => ['a+%C3%A9%26*', 'a é+']
        [apoc.text.bytes('é'), apoc.text.byteCount('é'), apoc.text.charAt('aé', 1), apoc.text.charAt('a', 1)] => [[195, 169], 2, 233, null]
        [apoc.text.code(233), apoc.text.hexCharAt('é', 0), apoc.text.hexValue(65536)] => ['é', '00E9', '00010000']
        apoc.text.random(20, 'a-c_') =~ '[a-c_]{20}' => true",
    );
}

#[test]
fn searches_in_texts() {
    check(
        r"apoc.text.replace('a1b22', '\\d+', '#') => 'a#b#'
        apoc.text.replace('Ada Byron', '(\\w+) (\\w+)', '$2, $1 \\$ $10') => 'Byron, Ada $ Ada0'
        [apoc.text.replace('aé', '', '-'), apoc.text.replace('baa', 'a*', 'x'), apoc.text.replace('aa', '^a', '')] => ['-a-é-', 'xbxx', 'a']
        apoc.text.replace('ab ab', '(?<= )a|\\bb', 'X') => 'ab Xb'
        apoc.text.replace('a', 'a', '$1') => ProcedureCallFailed
        apoc.text.replace('a', '(', '') => SemanticError
        [apoc.text.split(',a,,b,,', ','), apoc.text.split('a,b,', ',', -1)] => [['', 'a', '', 'b'], ['a', 'b', '']]
        [apoc.text.split('a b  c', ' +', 2), apoc.text.split('ab', ''), apoc.text.split('', ',')] => [['a', 'b  c'], ['a', 'b'], ['']]
        apoc.text.regexGroups('a=1 b=', '(\\w)=(\\d)?') => [['a=1', 'a', '1'], ['b=', 'b', null]]
        apoc.text.regexGroups('<a><b>', '<(?<name>.+?)>') => [['<a>', 'a'], ['<b>', 'b']]
        apoc.text.regexGroups(null, 'a') => []
        [apoc.text.indexOf('éaéa', 'a', 2), apoc.text.indexOf('a', 'b')] => [3, -1]
        [apoc.text.indexesOf('aaaa', 'aa'), apoc.text.indexesOf('aaaa', 'a', 1, 3)] => [[0, 1, 2], [1, 2]]
        [apoc.text.distance('kitten', 'sitting'), apoc.text.levenshteinSimilarity('abcde', 'abced')] => [3, 0.6]
        apoc.text.distance(apoc.text.repeat('a', 20000), apoc.text.repeat('b', 20000)) => ProcedureCallFailed
        [apoc.text.fuzzyMatch('ab', 'ac'), apoc.text.fuzzyMatch('abc', 'abd'), apoc.text.hammingDistance('ab', 'ba')] => [false, true, 2]
        round(apoc.text.jaroWinklerDistance('martha', 'marhta'), 3) => 0.039
        apoc.text.sorensenDiceSimilarity('night', 'NACHT') => 0.25",
    );
}

#[test]
fn conversions() {
    check(
        r#"apoc.convert.fromJsonMap('{"a": [1, 2.5, null, true, "é\\n"], "b": 18446744073709551615}') => {a: [1, 2.5, null, true, 'é\n'], b: 1.8446744073709552E19}
        apoc.convert.fromJsonMap('[]') => ProcedureCallFailed
        apoc.convert.fromJsonMap('{} x') => ProcedureCallFailed
        apoc.convert.fromJsonList(apoc.text.repeat('[', 100000)) => ProcedureCallFailed
        apoc.convert.fromJsonList('[{"a": 1}, {"b": {"a": 2}}]', '.a') => [1, 2]
        apoc.convert.fromJsonList('{"a": [{"b": 1}, {"b": 2}]}', '$.a[*].b') => [1, 2]
        [apoc.json.path('{"a b": [1, 2]}', "$['a b'][-1]"), apoc.json.path('{"a": {"b": 3}}', 'a.b'), apoc.json.path('{}', '$.a')] => [2, 3, null]
        apoc.json.path('[]', '$[?(@.a)]') => ProcedureCallFailed
        [apoc.convert.toList(1), apoc.convert.toNode(1), apoc.convert.toString({a: ['b']})] => [null, null, '{a=[b]}']
        [apoc.convert.toBoolean('No'), apoc.convert.toBoolean(0), apoc.convert.toBoolean('yes')] => [false, false, true]
        apoc.util.md5(['a', null, 'bc']) => '900150983cd24fb0d6963f7d28e17f72'
        apoc.util.sha1(['abc']) => 'a9993e364706816aba3e25717850c26c9cd0d89d'
        [left(apoc.util.sha256(['abc']), 8), left(apoc.util.sha384(['abc']), 8), left(apoc.util.sha512(['abc']), 8)] => ['ba7816bf', 'cb00753f', 'ddaf35a1']
        [apoc.util.validatePredicate(false, '', []), apoc.util.validatePredicate(null, '', null)] => [true, true]
        apoc.util.validatePredicate(true, '100%', []) => ProcedureCallFailed
        [size(apoc.create.uuid()), size(apoc.create.uuidBase64())] => [36, 22]"#,
    );
}

#[test]
fn numbers() {
    check(
        "[apoc.number.format(1234567.8765), apoc.number.format(0), apoc.number.format('a')] => ['1,234,567.877', '0', null]
        apoc.number.format(-12345, '#,##0.00;(#,##0.00)', 'it') => '(12.345,00)'
        [apoc.number.format(0.256, '0.#%'), apoc.number.format(7, '$000'), apoc.number.format(0.5, '#.00')] => ['25.6%', '$007', '.50']
        apoc.number.format(1, '0.0E0') => ProcedureCallFailed
        [apoc.number.parseFloat('-1,234.5 kg'), apoc.number.parseFloat('1.234,5', '', 'de'), apoc.number.parseFloat('x')] => [-1234.5, 1234.5, null]
        [apoc.number.parseInt('9,007,199,254,740,993.9'), apoc.number.parseInt('(5)', '0;(0)')] => [9007199254740993, -5]
        [apoc.number.arabicToRoman(1994), apoc.number.romanToArabic('MCMXCIV')] => ['MCMXCIV', 1994]",
    );
}

#[test]
fn dates() {
    check(
        r#"apoc.date.format(1600000000123) => '2020-09-13 12:26:40'
        apoc.date.format(1600000000, 's', 'EEE, d MMMM yy h:mm a XXX', 'Asia/Kolkata') => 'Sun, 13 September 20 5:56 PM +05:30'
        apoc.date.format(1, 'weeks') => ProcedureCallFailed
        apoc.date.format(1, 's', 'yyyy-MM-ddTHH') => ProcedureCallFailed
        [apoc.date.parse('2020-09-13 12:26:40', 's'), apoc.date.parse('', 's'), apoc.date.parse('19700102 and so on', 'd', 'yyyyMMdd')] => [1600000000, null, 1]
        apoc.date.parse('1/1/70 1:00 am', 'h', 'M/d/yy h:mm a', 'GMT-2') => 3
        apoc.date.parse("1970-01-01T01:00:00.250+0100", 'ms', "yyyy-MM-dd'T'HH:mm:ss.SSSZ") => 250
        apoc.date.parse('2020-02-30', 'd', 'yyyy-MM-dd') => ArgumentError
        apoc.date.parse('soon') => ProcedureCallFailed
        apoc.date.convertFormat('2020-09-13T12:26+02:00[Europe/Oslo]', 'iso_zoned_date_time', 'iso_offset_date_time') => '2020-09-13T12:26:00+02:00'
        apoc.date.convertFormat('2020-09-13T12:26:40.250Z', 'iso_zoned_date_time', 'iso_offset_date_time') => '2020-09-13T12:26:40.25Z'
        apoc.date.convertFormat('13 sep 2020', 'dd MMM yyyy') => '2020-09-13'
        [apoc.date.toISO8601(1600000000, 's'), apoc.date.fromISO8601('1970-01-01T00:00:01.5Z')] => ['2020-09-13T12:26:40.000Z', 1500]
        [apoc.date.convert(90, 'minutes', 'h'), apoc.date.add(1, 'm', 1, 'd')] => [1, 1441]
        [apoc.date.field(1600000000000), apoc.date.field(1600000000000, 'h', '+02:00'), apoc.date.field(0, 'weekday')] => [13, 14, 4]
        apoc.date.fields('2020-09-13', 'yyyy-MM-dd') => {days: 13, months: 9, years: 2020, zoneid: 'UTC'}
        apoc.temporal.format(datetime('2021-01-01T10:00:05.25[Europe/Oslo]'), 'YYYY-MM-dd HH:mm:ss.SSSSZ VV') => '2021-01-01 10:00:05.2500+0100 Europe/Oslo'
        [apoc.temporal.format(date('2021-01-01'), 'ISO_WEEK_DATE'), apoc.temporal.format(date('2021-01-01'), 'd[ HH]')] => ['2020-W53-5', '1']
        apoc.temporal.format(datetime('2021-01-01T10:00+01:00'), 'iso_instant') => '2021-01-01T09:00:00Z'
        apoc.temporal.format(date('2021-01-01'), 'HH') => ProcedureCallFailed
        apoc.temporal.formatDuration(duration({seconds: 10000}), 'hour_minute') => '02:46'
        apoc.temporal.toZonedTemporal('2020-09-13 12:00:00', 'yyyy-MM-dd HH:mm:ss', 'Europe/Oslo') => 2020-09-13T12:00+02:00[Europe/Oslo]"#,
    );
}
