//! Copies of views that are kept by their change feeds alone. Each must equal its view at every version.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use retegraph_engine::{Code, Database, Map, Result, Rows, TransactionOptions, Value};
use retegraph_test_support::embedded::begin;

/// Rows with their counts.
type Bag = BTreeMap<Value, i64>;

#[derive(Default)]
pub struct Replicas {
    /// By view.
    replicas: Vec<Replica>,
    pub compared_changes: usize,
    /// Whether a replica may go back to an earlier marker.
    pub go_back: bool,
}

#[derive(Default)]
struct Replica {
    /// What the view held at each version at which it could be read.
    truth: BTreeMap<i64, Bag>,
    rows: Bag,
    since: Option<i64>,
    /// The rows at each marker.
    markers: BTreeMap<i64, Bag>,
}

/// The value as a client sees it, with each element's content.
fn resolved(value: &Value, rows: &Rows) -> Value {
    let content = match value {
        Value::Node(id) => {
            let node = rows.node(*id);
            vec![retegraph_test_support::embedded::sorted(node.labels).into_iter().collect(), node.properties.into()]
        }
        Value::Relationship(id) => {
            let found = rows.relationship(*id).unwrap();
            vec![found.kind.into(), found.start.into(), found.end.into(), found.properties.into()]
        }
        Value::Path(path) => (path.nodes.iter().map(|id| Value::from(*id)))
            .chain(path.relationships.iter().map(|id| Value::from(*id)))
            .map(|element| resolved(&element, rows))
            .collect(),
        Value::List(items) => return items.iter().map(|item| resolved(item, rows)).collect(),
        Value::Map(map) => return Value::Map(map.iter().map(|(key, it)| (key.clone(), resolved(it, rows))).collect()),
        other => return other.clone(),
    };
    vec![value.clone(), content.into()].into()
}

fn read(database: &Database, view: usize) -> Result<Bag> {
    let (mut rows, mut bag) = (database.run(&format!("CALL view.v{view}()"), Map::default())?, Bag::new());
    while let Some(row) = rows.next() {
        let map: Map = rows.columns().zip(row?).collect();
        *bag.entry(resolved(&map.into(), &rows)).or_default() += 1;
    }
    Ok(bag)
}

/// A statement that takes a whole answer reads the same properties as one that is given each row in turn.
fn compare_whole_answer(database: &Database, view: usize, since: Option<i64>, random: &mut Rng) {
    let Ok(rows) = database.run(&format!("CALL view.v{view}()"), Map::default()) else { return };
    let column = random.choice(rows.columns().collect::<Vec<_>>()).unwrap();
    let items = |end: &str| -> Result<Vec<Vec<Value>>> {
        let query = format!(
            "CALL views.changes('v{view}', $since) YIELD version, diff, row WITH version, diff, row.`{column}` AS it \
             WITH [version, diff, it.x, properties(it)] AS item {end}"
        );
        database.run(&query, Map::from_iter([("since", since)]))?.collect()
    };
    // An element in a map is still in the way.
    let streamed = items("RETURN item").ok().filter(|rows| !rows.iter().flatten().any(Value::has_element));
    if let Some(streamed) = streamed {
        assert_eq!(items("WITH collect(item) AS all UNWIND all AS item RETURN item"), Ok(streamed), "v{view}.{column}");
    }
}

impl Replica {
    /// The replica claims to be the view at all these versions.
    fn compare(&self, view: usize, versions: impl Iterator<Item = i64>) {
        for (version, truth) in versions.filter_map(|version| self.truth.get_key_value(&version)) {
            assert!(self.rows == *truth, "v{view} at {version}\nfeed: {:?}\nview: {truth:?}", self.rows);
        }
    }

    /// Reads up to the first marker of `until` or later. Returns the number of changes.
    fn replay(&mut self, database: &Database, view: usize, procedure: &str, until: i64) -> Result<usize> {
        let mut options = TransactionOptions::default();
        // Turns a change that never comes into a failure.
        options.timeout = Some(Duration::from_secs(120));
        let (query, since) = (format!("CALL views.{procedure}('v{view}', $since)"), self.since);
        let mut transaction = database.begin(options);
        let mut rows = transaction.run(&query, Map::from_iter([("since", since)]))?;
        let (mut changes, mut at) = (0, since);
        while let Some(row) = rows.next() {
            let row = row?;
            let (version, diff) = (row[0].as_int().unwrap(), row[1].as_int().unwrap());
            let last = at.replace(version).unwrap_or(version);
            assert!(version >= last && (diff == 0 || Some(version) > self.since), "v{view} went back to {version}");
            self.compare(view, last..version);
            if diff == 0 {
                self.compare(view, version..=version);
                self.since = Some(version);
                self.markers.insert(version, self.rows.clone());
                if version >= until {
                    break;
                }
                continue;
            }
            let row = resolved(&row[2], &rows);
            *self.rows.entry(row.clone()).or_default() += diff;
            assert!(self.rows[&row] >= 0, "v{view} lost {row} at {version}, which it did not have");
            self.rows.retain(|_, count| *count != 0);
            changes += usize::from(since.is_some());
        }
        Ok(changes)
    }

    /// The last version after the cursor at which the view changed.
    fn last_change(&self) -> Option<i64> {
        let pairs = self.truth.values().zip(self.truth.iter().skip(1));
        let last = pairs.filter(|(before, (_, after))| before != after).map(|(_, (version, _))| *version).next_back();
        last.filter(|last| self.since.is_some_and(|since| *last > since))
    }
}

impl Replicas {
    /// Call it after every commit, with the number of views. Each replica catches up only now and then.
    pub fn check(&mut self, database: &Database, views: usize, random: &mut Rng) {
        let version = begin(database).commit().unwrap() as i64;
        self.replicas.resize_with(views, Replica::default);
        for (view, replica) in self.replicas.iter_mut().enumerate() {
            replica.truth.extend(read(database, view).map(|bag| (version, bag)));
            if random.usize(..4) == 0 {
                compare_whole_answer(database, view, replica.since, random);
            }
            if self.go_back
                && random.usize(..6) == 0
                && let Some((since, rows)) = random.choice(&replica.markers)
            {
                (replica.since, replica.rows) = (Some(*since), rows.clone());
            }
            let outcome = match (random.usize(..4), replica.last_change()) {
                (0, Some(last)) => replica.replay(database, view, "subscribe", last),
                (0 | 1, _) => replica.replay(database, view, "changes", 0).inspect(|_| {
                    assert!(replica.since == Some(version) || !replica.truth.contains_key(&version), "v{view} lags");
                }),
                _ => continue,
            };
            match outcome {
                Ok(changes) => self.compared_changes += changes,
                Err(error) if error.code() == Code::CursorTooOld => panic!("{error}"),
                Err(error) => assert!(!replica.truth.contains_key(&version), "the feed of v{view}: {error}"),
            }
        }
    }
}
