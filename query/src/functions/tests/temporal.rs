use retegraph_storage::{Code, DateTime, LocalDateTime, Temporal};

use super::{check, run};
use crate::functions::{Environment, check_temporal, datetime_at, datetime_in_zone};

#[test]
fn from_strings() {
    check(
        "date('2021W011') => 2021-01-04
        date('2020-Q1-60') => 2020-02-29
        date('2020-366') => 2020-12-31
        date('-999999999-1-1') => -999999999-01-01
        date('2021-02-29') => SyntaxError
        time('0930-0230') => 09:30-02:30
        localtime('09:30Z') => SyntaxError
        datetime('2021-03-28T02:30[Europe/Oslo]') => 2021-03-28T03:30+02:00[Europe/Oslo]
        datetime('2021-10-31T02:30[Europe/Oslo]') => 2021-10-31T02:30+02:00[Europe/Oslo]
        datetime('2021-10-31T02:30+01[Europe/Oslo]') => 2021-10-31T02:30+01:00[Europe/Oslo]
        datetime('+500000-07-01T00[Europe/Oslo]') => +500000-07-01T00:00+02:00[Europe/Oslo]
        datetime('2021-07-01T00+05[Europe/Oslo]') => ArgumentError
        duration('-P1.5DT-0.25S') => P-1DT-11H-59M-59.75S
        duration('P0001-02-03T04:05:06') => P1Y2M3DT4H5M6S
        duration('PT') => SyntaxError",
    );
}

#[test]
fn from_maps_and_other_values() {
    check(
        "date({year: 2020, week: 53, dayOfWeek: 7}) => 2021-01-03
        date({date: date('2020-02-29'), year: 2021}) => 2021-02-28
        date({year: 2020, day: 1}) => ArgumentError
        date({year: 2020, month: 1, week: 1}) => ArgumentError
        date({year: 1000000000}) => ArgumentError
        date(localtime('12')) => ArgumentError
        localtime({hour: 1, minute: 2, second: 3, millisecond: 4, nanosecond: 5}) => 01:02:03.004000005
        time({time: time('23:00Z'), timezone: '+02:00'}) => 01:00+02:00
        time({hour: 1, timezone: 'Europe/Oslo'}) => 01:00+02:00
        datetime({epochMillis: -1, timezone: 'Asia/Tokyo'}) => 1970-01-01T08:59:59.999+09:00[Asia/Tokyo]
        datetime.fromepoch(1, 2) => 1970-01-01T00:00:01.000000002Z
        duration({months: 1.5, seconds: 1.001}) => P1M15DT5H14M34.001S
        date.truncate('week', date('2021-01-01'), {dayOfWeek: 2}) => 2020-12-29
        datetime.truncate('day', datetime('2021-01-01T05Z'), {timezone: '+01'}) => 2021-01-01T00:00+01:00
        localtime.truncate('millisecond', time('01:02:03.456789'), {nanosecond: 1}) => 01:02:03.456000001
        date.truncate('hour', date('2021')) => ArgumentError",
    );
}

#[test]
fn arithmetic_and_components() {
    check(
        "date('2021-01-31') + duration('P1MT47H') => 2021-03-01
        localtime('00:30') - duration('PT1H') => 23:30
        datetime('2021-03-27T12[Europe/Oslo]') + duration('P1D') => 2021-03-28T12:00+02:00[Europe/Oslo]
        datetime('2021-03-27T12[Europe/Oslo]') + duration('PT24H') => 2021-03-28T13:00+02:00[Europe/Oslo]
        date('+999999999-12-31') + duration('P1D') => ArithmeticError
        -duration('P1D') * 1.5 / 2 => PT-18H
        duration('P1D') / 0 => ArithmeticError
        duration.between(date('2021-03-31'), localdatetime('2021-01-30T12')) => P-2MT-12H
        duration.inDays(localdatetime('2021-01-01T12'), date('2021-01-03')) => P1D
        duration.inSeconds(time('12:00+01'), datetime('2021-01-01T12Z')) => PT1H
        [date('2021-01-03').weekYear, time('12-0130').offset, duration('PT-0.5S').seconds] => [2020, '-01:30', -1]
        date('2021').hour => TypeError",
    );
}

#[test]
fn clocks() {
    check(
        "datetime() => 2020-09-13T12:26:41Z
        localtime.transaction('Asia/Tokyo') => 21:26:40
        date({timezone: '+14:00'}) => 2020-09-14
        date.truncate('month') => 2020-09-01
        timestamp() => 1600000001000",
    );
    for text in ["date()", "time.realtime()", "timestamp()", "date.truncate('day')", "time('12[Europe/Oslo]')"] {
        assert_eq!(run(text, &mut Environment::default()).unwrap_err().code(), Code::SemanticError, "{text}");
    }
}

#[test]
fn raw_parts_are_checked() {
    let oslo = datetime_in_zone(LocalDateTime { seconds: 0, nanos: 0 }, "Europe/Oslo").unwrap();
    assert_eq!((oslo.utc_seconds, oslo.offset_seconds), (-3600, 3600));
    assert_eq!(datetime_at(-3600, 0, "Europe/Oslo"), Ok(oslo.clone()));
    // 02:30 in Oslo was skipped on 2021-03-28 and happened twice on 2021-10-31.
    for (seconds, offset) in [(1_616_898_600, 3600), (1_635_647_400, 7200)] {
        let instant = datetime_in_zone(LocalDateTime { seconds, nanos: 0 }, "Europe/Oslo").unwrap();
        assert_eq!(instant.utc_seconds, seconds - offset);
    }
    for (name, offset_seconds) in [("GMT+08:00", 8 * 3600), ("UTC+01:00", 3600), ("UT-02:30", -9000), ("UT", 0)] {
        assert_eq!(datetime_at(5, 0, name), Ok(DateTime { utc_seconds: 5, nanos: 0, offset_seconds, zone: None }));
    }
    assert_eq!(datetime_at(0, 0, "Mars").unwrap_err().message(), "Unknown time zone 'Mars'");
    assert_eq!(check_temporal(&Temporal::DateTime(oslo.clone())), Ok(()));
    for wrong in [
        DateTime { offset_seconds: 0, ..oslo.clone() },
        DateTime { nanos: 1_000_000_000, ..oslo.clone() },
        DateTime { zone: Some("Nowhere".into()), ..oslo.clone() },
        DateTime { utc_seconds: i64::MAX, ..oslo.clone() },
    ] {
        assert!(check_temporal(&Temporal::DateTime(wrong.clone())).is_err(), "{wrong:?}");
    }
    for seconds in [i64::MIN, i64::MAX] {
        assert!(datetime_at(seconds, 0, "Europe/Oslo").is_ok());
        assert!(datetime_in_zone(LocalDateTime { seconds, nanos: 0 }, "Europe/Oslo").is_err());
    }
}
