//! A copy of the ledger's view `totals`, made from its feed alone.
//!
//! Each commit of a writer raises that writer's `last` by one. So a change that is left out, repeated or merged shows.

use std::collections::BTreeMap;

use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, pull_all, run};
use retegraph_test_support::server::Server;

use crate::support::integer;

const COLUMNS: &str = "YIELD version, diff, row RETURN version, diff, row.id, row.last, row.items, row.sum";

#[derive(Default)]
pub struct Subscriber {
    pub since: i64,
    /// By the writer's id: its `last`, `items` and `sum`.
    rows: BTreeMap<i64, [i64; 3]>,
    /// The changes whose marker has not come yet.
    pending: Vec<Vec<i64>>,
}

impl Subscriber {
    /// Before any writer has committed.
    pub fn new(server: &Server) -> Self {
        Self { since: server.connect().number("CALL views.changes('totals') YIELD version"), ..Self::default() }
    }

    pub fn follow_until_killed(&mut self, mut client: Client) {
        let _ = client.send([run(&format!("CALL views.subscribe('totals', {}) {COLUMNS}", self.since)), pull_all()]);
        while let Ok(message) = client.receive() {
            match message {
                Message::Record(record) => self.take(record.fields()),
                Message::Success(it) if it.metadata().contains_key("has_more") => _ = client.send([pull_all()]),
                Message::Success(_) => {}
                other => panic!("the subscriber got {other:?}"),
            }
        }
        self.pending.clear();
    }

    /// While nobody writes. The copy must then equal the view.
    pub fn catch_up(&mut self, server: &Server) {
        let mut client = server.connect();
        let changes = client.query(&format!("CALL views.changes('totals', {}) {COLUMNS}", self.since));
        changes.iter().for_each(|row| self.take(row));
        let view = client.query("FROM totals RETURN id, last, items, sum");
        let view = view.iter().map(|row| (integer(&row[0]), [1, 2, 3].map(|column| integer(&row[column]))));
        assert_eq!(self.rows, view.collect());
    }

    fn take(&mut self, row: &[Value]) {
        if integer(&row[1]) != 0 {
            return self.pending.push(row.iter().map(integer).collect());
        }
        let mut removed = None;
        for change in std::mem::take(&mut self.pending) {
            let [version, diff, id, last, items, sum] = change[..] else { unreachable!("there are six columns") };
            assert!(version > self.since, "{change:?} comes after the marker {}", self.since);
            if diff == -1 {
                assert_eq!(self.rows.remove(&id), Some([last, items, sum]), "{change:?}");
                removed = Some((version, id, last));
                continue;
            }
            assert_eq!((diff, removed.take()), (1, (last > 1).then_some((version, id, last - 1))), "{change:?}");
            assert_eq!(self.rows.insert(id, [last, items, sum]), None, "{change:?}");
        }
        self.since = integer(&row[0]);
    }
}
