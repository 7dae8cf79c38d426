//! The proleptic Gregorian calendar with ISO weeks: four ways to name a day.

use retegraph_storage::{Date, Error, Result};

use super::within;

const MAX_YEAR: i64 = 999_999_999;

#[cold]
pub fn out_of_range() -> Error {
    Error::argument(format!("The date is out of range: years run from -{MAX_YEAR} to {MAX_YEAR}"))
}

pub fn check(date: Date) -> Result<Date> {
    let valid = first_of(-MAX_YEAR, 1)..first_of(MAX_YEAR + 1, 1);
    if valid.contains(&date) { Ok(date) } else { Err(out_of_range()) }
}

fn check_year(year: i64) -> Result<i64> {
    within("year", year, -MAX_YEAR..=MAX_YEAR)
}

/// Year, month and day.
pub fn civil(date: Date) -> (i64, i64, i64) {
    let (year, month, day) = date.civil();
    (year, month.into(), day.into())
}

/// The first day of a month. Months past December run on into later years.
pub fn first_of(year: i64, month: i64) -> Date {
    Date::from_civil(year + (month - 1).div_euclid(12), (month - 1).rem_euclid(12) as u32 + 1, 1)
}

/// The `day`th of the days from `first` up to `end`.
fn day_among(name: &str, day: i64, first: Date, end: Date) -> Result<Date> {
    Ok(Date { days: first.days + within(name, day, 1..=end.days - first.days)? - 1 })
}

pub fn from_month(year: i64, month: i64, day: i64) -> Result<Date> {
    let first = first_of(check_year(year)?, within("month", month, 1..=12)?);
    day_among("day", day, first, first_of(year, month + 1))
}

/// As [`from_month`], but a day that the month lacks is its last.
pub fn from_month_clamped(year: i64, month: i64, day: i64) -> Result<Date> {
    let first = from_month(year, month, 1)?;
    Ok(Date { days: (first.days + day).min(first_of(year, month + 1).days) - 1 })
}

pub fn from_quarter(year: i64, quarter: i64, day: i64) -> Result<Date> {
    let month = 3 * within("quarter", quarter, 1..=4)? - 2;
    day_among("dayOfQuarter", day, first_of(check_year(year)?, month), first_of(year, month + 3))
}

pub fn from_ordinal(year: i64, day: i64) -> Result<Date> {
    day_among("ordinalDay", day, first_of(check_year(year)?, 1), first_of(year + 1, 1))
}

pub fn from_week(week_year: i64, week: i64, day: i64) -> Result<Date> {
    let first_monday = monday(from_month(week_year, 1, 4)?);
    let days = 7 * (within("week", week, 1..=53)? - 1) + within("dayOfWeek", day, 1..=7)? - 1;
    check(Date { days: first_monday.days + days })
}

/// From 1 for Monday to 7.
pub fn day_of_week(date: Date) -> i64 {
    (date.days + 3).rem_euclid(7) + 1
}

pub fn monday(date: Date) -> Date {
    Date { days: date.days + 1 - day_of_week(date) }
}

/// The week's year and its number. A week belongs to the year of its Thursday.
pub fn week(date: Date) -> (i64, i64) {
    let thursday = Date { days: monday(date).days + 3 };
    (thursday.civil().0, (ordinal_day(thursday) + 6) / 7)
}

pub fn ordinal_day(date: Date) -> i64 {
    date.days - first_of(date.civil().0, 1).days + 1
}

pub fn quarter(date: Date) -> i64 {
    (civil(date).1 + 2) / 3
}

pub fn first_of_quarter(date: Date) -> Date {
    first_of(date.civil().0, 3 * quarter(date) - 2)
}

pub fn add_days(date: Date, days: i128) -> Result<Date> {
    check(Date { days: (days + i128::from(date.days)).try_into().map_err(|_| out_of_range())? })
}

pub fn add_months(date: Date, months: i128) -> Result<Date> {
    let (year, month, day) = civil(date);
    let months = i64::try_from(months + i128::from(12 * year + month - 1)).map_err(|_| out_of_range())?;
    from_month_clamped(months.div_euclid(12), months.rem_euclid(12) + 1, day)
}
