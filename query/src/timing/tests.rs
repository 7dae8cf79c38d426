//! A deadline is never late, and for the usual spellings it is exact.

use std::sync::Arc;
use std::time::SystemTime;

use fastrand::Rng;
use retegraph_storage::{Graph, Moment, Result, Value};
use retegraph_syntax::ast::StatementKind;

use super::pace;
use crate::exec::{Context, Execution};
use crate::functions::{Clock, Environment, Timer, datetime_at};
use crate::plan::RowOrder;
use crate::plan::expr::Expr;
use crate::plan::gra::{Column, Op};
use crate::{Purpose, Schema, Signature, bind_query, parse};

const SECOND: i64 = 1_000_000_000;
const HOUR: i64 = 3600 * SECOND;
const DAY: i64 = 24 * HOUR;
const ZONES: [&str; 5] = ["UTC", "+05:45", "Europe/Oslo", "America/Sao_Paulo", "Australia/Lord_Howe"];
/// Changes of summer time in those zones, ends of months, a leap day and a new year, in seconds.
const AWKWARD: [i64; 9] = [
    1_711_846_800,
    1_729_990_800,
    1_541_300_400,
    1_550_368_800,
    1_712_415_600,
    1_709_164_800,
    1_717_113_600,
    1_735_689_600,
    1_743_379_200,
];

struct NoViews;

impl Schema for NoViews {
    fn view_columns(&self, _: &str) -> Option<Arc<[Column]>> {
        None
    }

    fn view_order(&self, _: &str) -> RowOrder {
        RowOrder::default()
    }

    fn procedure(&self, _: &str) -> Option<Arc<Signature>> {
        None
    }
}

/// As a query has it, and as a view does.
struct Forms {
    plain: Expr,
    timed: Expr,
    is_kept: bool,
}

impl Forms {
    /// `None` if the binder refuses its types.
    fn of(expression: &str) -> Option<Self> {
        let text = format!("RETURN {expression} AS x");
        let StatementKind::Query(query) = parse(&text).unwrap().kind else { unreachable!() };
        let gra = bind_query(&query, &text, &NoViews, Purpose::View).ok()?;
        let Op::Projection(items) = &gra.plan.0[0] else { unreachable!() };
        let (plain, mut timed) = (items[0].1.clone(), items[0].1.clone());
        Some(Self { plain, is_kept: pace::settle(&mut timed), timed })
    }

    fn value(&self, now: Moment) -> Result<Value> {
        let clock = Clock { transaction: now.into(), statement: now.into(), now: SystemTime::now };
        let mut state = Execution { environment: Environment::new(Some(clock)), ..Execution::default() };
        self.plain.eval(&[], &mut Context::reading(&Graph::default(), &mut state))
    }

    fn deadline(&self, now: Moment) -> (Result<Value>, Moment) {
        let (mut state, timer) = (Execution::default(), Timer::new(now));
        state.environment.timer = Some(timer.clone());
        (self.timed.eval(&[], &mut Context::reading(&Graph::default(), &mut state)), timer.deadline())
    }
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn near_awkward(rng: &mut Rng) -> i64 {
    let unit = [1, SECOND, HOUR / 2, HOUR, DAY, DAY, 30 * DAY][rng.usize(..7)];
    AWKWARD[rng.usize(..AWKWARD.len())] * SECOND + unit * rng.i64(-3..=3) + [0, rng.i64(-DAY..DAY)][rng.usize(..2)]
}

fn stored(rng: &mut Rng, nanos: i64) -> String {
    let instant = datetime_at(nanos / SECOND, (nanos % SECOND) as u32, pick(rng, &ZONES)).unwrap();
    format!("datetime('{}')", retegraph_storage::Temporal::DateTime(instant))
}

fn duration(rng: &mut Rng) -> String {
    format!("duration('{}')", pick(rng, &["PT10M", "PT25H", "P1D", "P7D", "P1M", "P3M", "P1Y", "P1M2DT3H", "P-1M"]))
}

/// One that moves and one of the same type that does not.
fn instants(rng: &mut Rng, fixed: i64) -> [String; 2] {
    let (zone, kind) = (pick(rng, &ZONES), pick(rng, &["datetime", "datetime", "localdatetime", "date"]));
    let mut moving = match rng.u8(..6) {
        0 => format!("{kind}(datetime({{epochMillis: timestamp(), timezone: '{zone}'}}))"),
        1 => format!("{kind}(datetime({{datetime: datetime(), timezone: '{zone}'}}))"),
        2 => format!("{kind}(datetime.statement('{zone}') - {})", duration(rng)),
        _ => format!("{kind}({{timezone: '{zone}'}})"),
    };
    for _ in 0..rng.u8(..3) {
        moving = match rng.u8(..4) {
            0 => format!("{kind}.truncate('{}', {moving})", pick(rng, &["year", "month", "week", "day", "hour"])),
            _ => format!("({moving} {} {})", pick(rng, &["+", "-"]), duration(rng)),
        };
    }
    [moving, format!("{kind}({})", stored(rng, fixed))]
}

fn number(rng: &mut Rng, fixed: i64) -> String {
    let [moving, _] = instants(rng, fixed);
    let other = format!("{}({})", pick(rng, &["datetime", "localdatetime", "date"]), stored(rng, fixed));
    let mut number = match rng.u8(..6) {
        0 => format!("(timestamp() - {})", fixed / 1_000_000),
        1 => {
            let fields =
                ["year", "quarter", "month", "week", "day", "dayOfWeek", "hour", "epochSeconds", "offsetSeconds"];
            format!("{moving}.{}", pick(rng, &fields))
        }
        _ => {
            let ends = if rng.bool() { format!("{moving}, {other}") } else { format!("{other}, {moving}") };
            let function = pick(rng, &["between", "between", "inDays", "inMonths", "inSeconds"]);
            let fields =
                ["years", "quarters", "months", "weeks", "days", "hours", "minutes", "seconds", "milliseconds"];
            format!("duration.{function}({ends}).{}", pick(rng, &fields))
        }
    };
    for _ in 0..rng.u8(..3) {
        let forms =
            ["abs(#)", "-(#)", "(# / 7)", "(# / 1000.0)", "(# * -3)", "(# % 5)", "(9 - #)", "toInteger(# * 0.3)"];
        let more = ["round(# / 60.0)", "floor(# / 3.5)", "(# * 4000000000000)", "coalesce(null, #)", "(100 / #)"];
        number = pick(rng, &[&forms[..], &more].concat()).replace('#', &number);
    }
    number
}

fn expression(rng: &mut Rng, now: Moment) -> String {
    let (fixed, comparison) = (near_awkward(rng), pick(rng, &["<", "<=", ">", ">=", "=", "<>"]));
    match rng.u8(..8) {
        0 | 1 => instants(rng, fixed).join(comparison),
        2 => {
            let (kind, zone) = (pick(rng, &["time", "localtime"]), pick(rng, &ZONES));
            format!("{kind}({{timezone: '{zone}'}}) + {} {comparison} {kind}({})", duration(rng), stored(rng, fixed))
        }
        3 => number(rng, fixed),
        4 => format!("duration.between({}, datetime()) {comparison} {}", stored(rng, fixed), duration(rng)),
        _ => {
            // A value that it comes to have.
            let (number, ahead) = (number(rng, fixed), rng.i64(..) % [HOUR, 3 * DAY, 400 * DAY][rng.usize(..3)]);
            let bound = Forms::of(&number).and_then(|forms| forms.value(now.after(ahead)).ok());
            format!("{number} {comparison} {}", bound.unwrap_or(0.into()))
        }
    }
}

#[test]
fn no_value_changes_before_its_deadline() {
    let seeds = std::env::var("RETEGRAPH_SEEDS").ok().and_then(|range| range.split_once("..")?.1.parse().ok());
    let mut far_deadlines = 0;
    for seed in 0..seeds.unwrap_or(4000) {
        let rng = &mut Rng::with_seed(seed);
        let mut now = Moment(near_awkward(rng));
        let text = expression(rng, now);
        let Some(forms) = Forms::of(&text) else { continue };
        for _ in 0..4 {
            let (value, deadline) = forms.deadline(now);
            // What is not kept is not marked either.
            if !forms.is_kept && value != forms.value(now) {
                break;
            }
            assert!(deadline > now, "seed {seed}: {text}");
            let length = (deadline.0 - now.0).min(3000 * DAY);
            far_deadlines += usize::from(length > DAY);
            let near_an_end = |rng: &mut Rng| {
                let distance = rng.i64(0..[2 * HOUR, 4 * DAY, length][rng.clone().usize(..3)].min(length));
                if rng.bool() { distance } else { length - 1 - distance }
            };
            let awkward = |rng: &mut Rng| Some(near_awkward(rng) - now.0).filter(|it| (0..length).contains(it));
            let tried = (0..24).map(|_| awkward(rng).unwrap_or_else(|| near_an_end(rng)));
            for later in tried.chain([0, length - 1]).map(|nanos| now.after(nanos)) {
                assert_eq!(
                    forms.value(later),
                    value,
                    "seed {seed}: {text} from {now:?} at {later:?}, before {deadline:?}"
                );
            }
            now = now.after(length);
        }
    }
    assert!(far_deadlines > 1000, "{far_deadlines}");
}

#[test]
fn the_usual_conditions_are_looked_at_only_when_they_change() {
    let conditions = [
        "# > datetime() - duration('PT10M')",
        "datetime() - duration({days: 90}) >= #",
        "# + duration('P3M') < datetime()",
        "# < datetime({timezone: 'Europe/Oslo'}) - duration('P1Y')",
        "# < datetime() - duration({months: 6})",
        "timestamp() - #.epochMillis < 600000",
        "(timestamp() - #.epochMillis) / 86400000.0 > 30",
        "datetime().epochSeconds - #.epochSeconds <= 3600",
        "date(#) < date() - duration('P2M')",
        "date(#) = date()",
        "duration.inDays(#, datetime()).days > 90",
        "duration.inDays(datetime(), #).days < 7",
        "duration.inMonths(date(#), date()).months >= 3",
        "duration.between(date(#), date()).years >= 18",
        "abs(duration.inSeconds(#, datetime()).minutes) < 10",
        "date().year - #.year > 2",
        "# >= datetime.truncate('month')",
        "# < datetime() < # + duration('P1D')",
    ];
    for (seed, condition) in (0..20 * conditions.len() as u64).zip(conditions.iter().cycle()) {
        let rng = &mut Rng::with_seed(seed);
        let (mut now, fixed) = (Moment(near_awkward(rng)), near_awkward(rng));
        let text = condition.replace('#', &stored(rng, fixed));
        let forms = Forms::of(&text).unwrap();
        assert!(forms.is_kept, "{text}");
        // A year has more days than a search for a deadline takes steps.
        let mut early_looks = if condition.contains("years") { 2 } else { 0 };
        for changes in 0.. {
            let (value, deadline) = forms.deadline(now);
            if deadline == Moment::NEVER {
                break;
            }
            early_looks -= i32::from(forms.value(deadline) == value);
            assert!(changes < 12 && early_looks >= 0, "seed {seed}: {text} from {now:?} at {deadline:?}");
            now = deadline;
        }
    }
}
