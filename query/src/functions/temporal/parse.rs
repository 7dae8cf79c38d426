//! ISO 8601 text, with or without separators. Only ASCII gets past the two entry points and `offset`, so the rest
//! may cut text at any byte.

use retegraph_storage::{Code, Date, Duration, Error, Excerpt, LocalTime, Reason, Result};

use super::duration::{DAYS, HOURS, MINUTES, MONTHS, NANOSECONDS, SECONDS, Sum, Unit, WEEKS, YEARS};
use super::zone::{self, Zone};
use super::{Environment, Kind, MIDNIGHT, Parts, SECOND, calendar, now};

fn unparsable(text: &str, type_name: &str) -> Error {
    Error::new(Code::SyntaxError, format!("Text cannot be parsed to a {type_name}: '{}'", Excerpt(text)))
        .because(Reason::InvalidTemporalText)
}

pub(super) fn instant(kind: Kind, text: &str, environment: &Environment) -> Result<Parts> {
    let (parts, offset, region) = split_instant(kind, text).ok_or_else(|| unparsable(text, &format!("{kind:?}")))?;
    match (offset, region.map(Zone::parse).transpose()?) {
        (_, None) => parts.placed_in(Zone::Fixed(offset.unwrap_or(0))),
        (Some(offset), Some(_)) if kind == Kind::Time => parts.placed_in(Zone::Fixed(offset)),
        (None, Some(zone)) if kind == Kind::Time => {
            parts.placed_in(Zone::Fixed(now(zone, environment)?.offset_seconds))
        }
        (None, Some(zone)) => parts.placed_in(zone),
        (Some(offset_seconds), Some(zone)) => {
            let parts = Parts { zone, offset_seconds, ..parts };
            zone::check_agreement(parts).map(|()| parts)
        }
    }
}

/// The wall-clock reading, the offset and the name in brackets.
fn split_instant(kind: Kind, text: &str) -> Option<(Parts, Option<i32>, Option<&str>)> {
    if !text.is_ascii() {
        return None;
    }
    let (text, region) = match text.split_once('[') {
        Some((text, region)) => (text, Some(region.strip_suffix(']')?)),
        None => (text, None),
    };
    let (date, clock) = match text.split_once(['T', 't']) {
        _ if !kind.has_date() => (Parts::EPOCH.date, Some(text.strip_prefix('T').unwrap_or(text))),
        Some((day, clock)) if kind.has_time() => (date(day)?, Some(clock)),
        _ => (date(text)?, None),
    };
    let (time, offset) =
        match clock.map(|clock| clock.split_at(clock.find(['Z', 'z', '+', '-']).unwrap_or(clock.len()))) {
            Some((clock, "")) => (time(clock)?, None),
            Some((clock, zone)) => (time(clock)?, Some(offset(zone)?)),
            None => (MIDNIGHT, None),
        };
    let zone_fits = kind.has_zone() || (offset.is_none() && region.is_none());
    zone_fits.then_some((Parts { date, time, ..Parts::EPOCH }, offset, region))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn number(text: &str, max_digits: usize) -> Option<i64> {
    text.parse().ok().filter(|_| text.len() <= max_digits && is_digits(text))
}

fn sign(text: &str) -> (i64, &str) {
    text.strip_prefix('-').map_or((1, text.strip_prefix('+').unwrap_or(text)), |rest| (-1, rest))
}

fn date(text: &str) -> Option<Date> {
    let (sign, unsigned) = sign(text);
    let year_digits = if unsigned.len() < text.len() { unsigned.find('-').unwrap_or(unsigned.len()) } else { 4 };
    let (year, rest) = unsigned.split_at_checked(year_digits)?;
    let year = sign * number(year, 9)?;
    // A month, week or quarter, and a day in it that defaults to the first.
    let period_and_day = |text: &str, width: usize, day_width: usize| match text.split_once('-') {
        Some((period, day)) => Some((number(period, width)?, number(day, day_width)?)),
        None if text.len() == width + day_width => Some((number(&text[..width], width)?, number(&text[width..], 2)?)),
        None => Some((number(text, width)?, 1)),
    };
    let date = match rest.strip_prefix('-').unwrap_or(rest) {
        _ if rest.len() < 2 => rest.is_empty().then(|| calendar::from_ordinal(year, 1))?,
        week if week.starts_with('W') => {
            period_and_day(&week[1..], 2, 1).map(|(w, d)| calendar::from_week(year, w, d))?
        }
        quarter if quarter.starts_with('Q') => {
            period_and_day(&quarter[1..], 1, 2).map(|(quarter, day)| calendar::from_quarter(year, quarter, day))?
        }
        ordinal if ordinal.len() == 3 && is_digits(ordinal) => calendar::from_ordinal(year, number(ordinal, 3)?),
        month => period_and_day(month, 2, 2).map(|(month, day)| calendar::from_month(year, month, day))?,
    };
    date.ok()
}

/// `hh[:mm[:ss]]` or `hh[mm[ss]]` as seconds, and whether all three were there.
fn clock_seconds(text: &str) -> Option<(i64, bool)> {
    let fields: Vec<&str> = match text.len() {
        9.. => return None,
        _ if text.contains(':') => text.split(':').collect(),
        2 | 4 | 6 => (0..text.len()).step_by(2).map(|start| &text[start..start + 2]).collect(),
        _ => return None,
    };
    let field = |position: usize| fields.get(position).map_or(Some(0), |field| number(field, 2));
    let (hours, minutes, seconds) = (field(0)?, field(1)?, field(2)?);
    (fields.len() <= 3 && hours < 24 && minutes < 60 && seconds < 60)
        .then_some((3600 * hours + 60 * minutes + seconds, fields.len() == 3))
}

fn time(text: &str) -> Option<LocalTime> {
    let (clock, fraction) = text.split_once(['.', ',']).map_or((text, None), |(clock, digits)| (clock, Some(digits)));
    let (seconds, complete) = clock_seconds(clock)?;
    let nanos = match fraction {
        Some(digits) if complete => number(digits, 9)? * 10i64.pow(9 - digits.len() as u32),
        Some(_) => return None,
        None => 0,
    };
    Some(LocalTime { nanos: seconds * SECOND + nanos })
}

/// `Z` or a signed offset, as seconds.
pub fn offset(text: &str) -> Option<i32> {
    if text.eq_ignore_ascii_case("Z") {
        return Some(0);
    }
    let (sign, clock) = sign(text);
    if clock.len() == text.len() || !clock.is_ascii() {
        return None;
    }
    let seconds = if clock.len() == 1 { 3600 * number(clock, 1)? } else { clock_seconds(clock)?.0 };
    Some((sign * seconds) as i32).filter(|seconds| zone::check_offset(*seconds).is_ok())
}

pub fn duration(text: &str) -> Result<Duration> {
    let (sign, unsigned) = sign(text);
    let sum = unsigned.strip_prefix(['P', 'p']).filter(|body| body.is_ascii() && !body.is_empty()).and_then(|body| {
        let (days, clock) = body.split_once(['T', 't']).map_or((body, None), |(days, clock)| (days, Some(clock)));
        with_units(days, clock).or_else(|| like_a_date(days, clock))
    });
    sum.ok_or_else(|| unparsable(text, "Duration"))?.times(sign)?.finish()
}

/// `P1Y2M3W4DT5H6M7.5S`
fn with_units(days: &str, clock: Option<&str>) -> Option<Sum> {
    let sum = add_counts(Sum::default(), days, &[('Y', YEARS), ('M', MONTHS), ('W', WEEKS), ('D', DAYS)])?;
    match clock {
        Some("") => None,
        Some(clock) => add_counts(sum, clock, &[('H', HOURS), ('M', MINUTES), ('S', SECONDS)]),
        None => Some(sum),
    }
}

fn add_counts(mut sum: Sum, mut text: &str, units: &[(char, Unit)]) -> Option<Sum> {
    for &(letter, unit) in units {
        let Some((count, rest)) = text.split_once([letter, letter.to_ascii_lowercase()]) else { continue };
        let (sign, count) = sign(count);
        let (whole, fraction) = count.split_once(['.', ',']).unwrap_or((count, "0"));
        if !is_digits(whole) || !is_digits(fraction) {
            return None;
        }
        sum = sum.add_whole(i128::from(sign) * whole.parse::<i128>().ok()?, unit).ok()?;
        sum = sum.add_float(sign as f64 * format!("0.{fraction}").parse::<f64>().ok()?, unit).ok()?;
        text = rest;
    }
    text.is_empty().then_some(sum)
}

/// `P2012-02-02T14:37:21.545`
fn like_a_date(days: &str, clock: Option<&str>) -> Option<Sum> {
    let (years, months, days) = match days.as_bytes() {
        [] => ("0", "0", "0"),
        [_, _, _, _, b'-', _, _, b'-', _, _] => (&days[..4], &days[5..7], &days[8..]),
        [_, _, _, _, _, _, _, _] => (&days[..4], &days[4..6], &days[6..]),
        _ => return None,
    };
    let counts = [
        (number(years, 4)?, YEARS),
        (number(months, 2).filter(|months| *months <= 12)?, MONTHS),
        (number(days, 2).filter(|days| *days <= 31)?, DAYS),
        (clock.map_or(Some(MIDNIGHT), time)?.nanos, NANOSECONDS),
    ];
    counts.into_iter().try_fold(Sum::default(), |sum, (count, unit)| sum.add_whole(count.into(), unit).ok())
}
