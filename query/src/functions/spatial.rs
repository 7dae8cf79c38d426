//! Points, in two or three dimensions, on a plane or on the Earth.

use retegraph_storage::{Error, Excerpt, Map, Point, Result, Value, format_float};

use super::{Definition, define, mismatch};
use crate::Type;

const EARTH_RADIUS_METERS: f64 = 6_378_140.0;

pub const FUNCTIONS: &[Definition] = &[
    define("point(input)", "A point, from its coordinates.", &[Type::MAP], Type::POINT, |args, _| match &args[0] {
        Value::Map(map) if map.iter().all(|(_, value)| !value.is_null()) => from_map(map).map(Value::from),
        _ => Ok(Value::Null),
    }),
    define(
        "point.distance(from, to)",
        "The distance between two points. For geographic ones it is in metres.",
        &[Type::POINT; 2],
        Type::FLOAT,
        |args, _| match args {
            [Value::Point(a), Value::Point(b)] if a.srid == b.srid => Ok(distance(a, b).into()),
            _ => Ok(Value::Null),
        },
    ),
    define(
        "point.withinBBox(point, lowerLeft, upperRight)",
        "Whether a point lies in a box.",
        &[Type::POINT; 3],
        Type::BOOLEAN,
        |args, _| match args {
            [Value::Point(point), Value::Point(low), Value::Point(high)]
                if [low.srid, high.srid] == [point.srid; 2] =>
            {
                Ok(is_within(point, low, high).into())
            }
            _ => Ok(Value::Null),
        },
    ),
];

/// A coordinate reference system.
struct System {
    srid: u32,
    name: &'static str,
    geographic: bool,
    has_z: bool,
}

const SYSTEMS: [System; 4] = [
    System { srid: 7203, name: "cartesian", geographic: false, has_z: false },
    System { srid: 9157, name: "cartesian-3d", geographic: false, has_z: true },
    System { srid: 4326, name: "wgs-84", geographic: true, has_z: false },
    System { srid: 4979, name: "wgs-84-3d", geographic: true, has_z: true },
];

fn find_system(wanted: impl Fn(&System) -> bool) -> Result<&'static System> {
    SYSTEMS.iter().find(|system| wanted(system)).ok_or_else(|| {
        let known = "cartesian (7203), cartesian-3d (9157), wgs-84 (4326) or wgs-84-3d (4979)";
        Error::argument(format!("Unknown coordinate reference system: use {known}"))
    })
}

fn system_of(point: &Point) -> Result<&'static System> {
    find_system(|system| system.srid == point.srid)
}

fn is_geographic(point: &Point) -> bool {
    system_of(point).is_ok_and(|system| system.geographic)
}

/// Refuses a point whose system is unknown, or whose coordinates do not fit it.
pub fn check_point(point: &Point) -> Result<()> {
    let system = system_of(point)?;
    let fault = if system.has_z != point.z.is_some() {
        if system.has_z { "needs three coordinates" } else { "takes only two coordinates" }
    } else if ![point.x, point.y, point.z.unwrap_or(0.0)].into_iter().all(f64::is_finite) {
        "needs finite coordinates"
    } else if system.geographic && point.y.abs() > 90.0 {
        "needs a latitude from -90 to 90"
    } else {
        return Ok(());
    };
    Err(Error::argument(format!("A {} point {fault}", system.name)))
}

fn from_map(map: &Map) -> Result<Point> {
    let get = |name: &str| map.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    let coordinate = |name: &str| get(name).map(|v| v.as_float().ok_or_else(|| mismatch("a number", v))).transpose();
    let (x, y, geographic) =
        match [coordinate("x")?, coordinate("y")?, coordinate("longitude")?, coordinate("latitude")?] {
            [Some(x), Some(y), ..] => (x, y, false),
            [.., Some(longitude), Some(latitude)] => (longitude, latitude, true),
            _ => return Err(Error::argument("A point must contain either 'x' and 'y' or 'latitude' and 'longitude'")),
        };
    let z = coordinate("z")?.or(coordinate("height")?);
    let system = match (get("crs"), get("srid")) {
        (Some(_), Some(_)) => return Err(Error::argument("A point cannot be given both a crs and an srid")),
        (Some(crs), None) => {
            find_system(|system| crs.as_str().is_some_and(|crs| crs.eq_ignore_ascii_case(system.name)))
        }
        (None, Some(srid)) => find_system(|system| srid.as_float() == Some(system.srid.into())),
        (None, None) => find_system(|system| system.geographic == geographic && system.has_z == z.is_some()),
    }?;
    if geographic && !system.geographic {
        return Err(Error::argument(format!("A {} point has no latitude and longitude", system.name)));
    }
    let x = if system.geographic && x.abs() > 180.0 { (x + 180.0).rem_euclid(360.0) - 180.0 } else { x };
    // Adding zero turns -0.0 into 0.0: points that are equal must not show different coordinates.
    let point = Point { srid: system.srid, x: x + 0.0, y: y + 0.0, z: z.map(|z| z + 0.0) };
    check_point(&point).map(|()| point)
}

pub fn component(point: &Point, key: &str) -> Result<Value> {
    let system = system_of(point)?;
    let name = key.to_ascii_lowercase();
    match (name.as_str(), system.geographic, point.z) {
        ("x", ..) | ("longitude", true, _) => Ok(point.x.into()),
        ("y", ..) | ("latitude", true, _) => Ok(point.y.into()),
        ("z", _, Some(z)) | ("height", true, Some(z)) => Ok(z.into()),
        ("crs", ..) => Ok(system.name.into()),
        ("srid", ..) => Ok(i64::from(system.srid).into()),
        _ => Err(Error::argument(format!("A {} point has no field {}", system.name, Excerpt(key)))),
    }
}

pub fn to_string(point: &Point) -> String {
    let z = point.z.map(|z| format!(", z: {}", format_float(z))).unwrap_or_default();
    let name = system_of(point).map_or("unknown", |system| system.name);
    format!("point({{x: {}, y: {}{z}, crs: '{name}'}})", format_float(point.x), format_float(point.y))
}

/// On the Earth, in meters: along a great circle at the mean height, and then up or down.
fn distance(a: &Point, b: &Point) -> f64 {
    let [z_a, z_b] = [a.z, b.z].map(Option::unwrap_or_default);
    if !is_geographic(a) {
        return ((a.x - b.x).powi(2) + (a.y - b.y).powi(2) + (z_a - z_b).powi(2)).sqrt();
    }
    let haversine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin().powi(2);
    let share = haversine(a.y, b.y) + a.y.to_radians().cos() * b.y.to_radians().cos() * haversine(a.x, b.x);
    let angle = 2.0 * share.sqrt().atan2((1.0 - share).max(0.0).sqrt());
    (angle * (EARTH_RADIUS_METERS + (z_a + z_b) / 2.0)).hypot(z_a - z_b)
}

fn is_within(point: &Point, low: &Point, high: &Point) -> bool {
    let crosses_date_line = is_geographic(point) && low.x > high.x;
    let x_fits =
        if crosses_date_line { point.x >= low.x || point.x <= high.x } else { (low.x..=high.x).contains(&point.x) };
    x_fits && (low.y..=high.y).contains(&point.y) && (low.z..=high.z).contains(&point.z)
}
