//! Vector and full-text search, beside FalkorDB. One client asks each server in turn.

mod texts;
mod vectors;

use std::time::Duration;

use anyhow::Result;
use retegraph::{Map, Value};

use crate::Options;
use crate::bolt::{Client, Server};
use crate::falkordb::{FalkorDb, Installation};
use crate::report::{Memory, duration, mebibytes, time};

struct Engines {
    server: Server,
    ours: Client,
    peer: FalkorDb,
}

impl Engines {
    fn start(options: &Options, installation: &Installation) -> Result<Self> {
        let server = Server::start(options, "relaxed")?;
        Ok(Self { ours: server.connect()?, server, peer: FalkorDb::start(installation)? })
    }

    /// Makes a `Doc` of each value, with its position as `id`. `stored` is each engine's expression for `value`.
    fn load(&mut self, values: impl Iterator<Item = Value>, stored: [&str; 2]) -> Result<()> {
        let mut rows = values.enumerate().map(|(id, value)| Value::from(vec![id.into(), value])).peekable();
        let [ours, peer] = stored.map(|stored| format!("UNWIND $rows AS row CREATE (n:Doc {{id: row[0]}}) {stored}"));
        while rows.peek().is_some() {
            let batch = Map::from_iter([("rows", rows.by_ref().take(500).collect::<Value>())]);
            self.ours.run(&ours, &batch)?;
            self.peer.write(&peer, &batch)?;
        }
        Ok(())
    }

    /// Returns a sentence on what it took.
    fn build_indexes(&mut self, [ours, peer]: [&str; 2]) -> Result<String> {
        let resident = |server: &Server| Memory::of(server.process_id()).map(|memory| memory.resident);
        let our_time = time(|| self.ours.query(ours).and_then(|_| self.ours.query("CALL db.awaitIndexes(3600)")))?;
        let peer_time = time(|| {
            self.peer.write(peer, &Map::default())?;
            let status = "CALL db.indexes() YIELD status RETURN status";
            while self.peer.read(status, &Map::default())?.rows != [["OPERATIONAL".into()]] {
                std::thread::sleep(Duration::from_millis(100));
            }
            Ok(())
        })?;
        Ok(format!(
            "The index is built in {}, and FalkorDB's in {}. The servers then hold {} and {}.",
            duration(our_time),
            duration(peer_time),
            mebibytes(resident(&self.server)?),
            mebibytes(Memory::of(self.peer.process_id())?.resident),
        ))
    }
}

pub fn measure(options: &Options, installation: &Installation) -> Result<()> {
    if options.wants("vectors") {
        vectors::measure(options, Engines::start(options, installation)?)?;
    }
    if options.wants("texts") {
        texts::measure(options, Engines::start(options, installation)?)?;
    }
    Ok(())
}
