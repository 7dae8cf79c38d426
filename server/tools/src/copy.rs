//! `retegraph copy`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;

use clap::Args;
use foldhash::HashMap;
use retegraph_protocol as bolt;
use retegraph_storage::{BulkLoader, Excerpt, Names, Node, NodeId, Properties, Relationship, Store};

use crate::source::{STOP_WRITERS, Source, Visitor, unstorable};
use crate::values::from_bolt;
use crate::{Outcome, new_folder, terminal};

#[derive(Args)]
pub struct Flags {
    /// A running Neo4j, retegraph or other Bolt server, as bolt://HOST:PORT. For TLS add +s or +ssc to the scheme.
    #[arg(long, value_name = "URI")]
    from: String,
    /// The database on that server [default: its default one].
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
    /// The data folder to make. It must be missing or empty.
    #[arg(long, env = "RETEGRAPH_DATA", value_name = "DIR")]
    data: PathBuf,
}

#[derive(Default)]
struct Loader {
    graph: BulkLoader,
    names: Names,
    /// By the server's id.
    nodes: HashMap<i64, NodeId>,
    /// How many values were left out, by key and cause.
    left_out: BTreeMap<(String, String), u64>,
}

impl Loader {
    fn properties(&mut self, entries: bolt::Map) -> Properties {
        let mut properties = Vec::with_capacity(entries.len());
        for (key, value) in entries {
            let entry = match unstorable(&value) {
                Some(what) => Err(format!("a property cannot be {what}")),
                None => from_bolt(value)
                    .and_then(|value| Ok((self.names.intern(&key)?, value)))
                    .map_err(|error| error.to_string()),
            };
            match entry {
                Ok(entry) => properties.push(entry),
                Err(cause) => *self.left_out.entry((key, cause)).or_default() += 1,
            }
        }
        properties.into_iter().collect()
    }
}

impl Visitor for Loader {
    fn node(&mut self, node: bolt::Node) -> Outcome {
        let labels = node.labels.iter().map(|label| self.names.intern(label)).collect::<Result<_, _>>()?;
        let properties = self.properties(node.properties);
        match self.nodes.insert(node.id, self.graph.add_node(&Node { labels, properties })?) {
            Some(_) => Err(format!("the server has sent two nodes with the id {}", node.id).into()),
            None => Ok(()),
        }
    }

    fn relationship(&mut self, relationship: bolt::Relationship) -> Outcome {
        let [Some(&start), Some(&end)] = [relationship.start, relationship.end].map(|id| self.nodes.get(&id)) else {
            return Err(format!("the server has sent a relationship without one of its nodes. {STOP_WRITERS}").into());
        };
        let (kind, properties) = (self.names.intern(&relationship.kind)?, self.properties(relationship.properties));
        Ok(self.graph.add_relationship(&Relationship { kind, start, end, properties })?)
    }
}

pub fn run(flags: Flags) -> Outcome {
    let started = Instant::now();
    Store::check_vacant(&flags.data)?;
    let (mut source, mut loader) = (Source::open("--from", &flags.from, flags.database.as_deref())?, Loader::default());
    source.read(&mut loader).map_err(|error| format!("cannot copy from {}: {error}", flags.from))?;
    let (schema, [nodes, relationships], progress) = source.close();
    let Loader { graph, names, left_out, .. } = loader;
    let values = left_out
        .iter()
        .map(|((key, cause), count)| format!("{count} values of {:?}: {cause}", Excerpt(key).to_string()));
    let mut left_out: Vec<String> = values.chain(schema.left_out).collect();
    let (statements, mut failures) = ([schema.graph, schema.views].concat(), 0);
    let outcome = new_folder::make(&flags.data, graph, names, &statements, &progress, |statement, error| {
        left_out.push(format!("{:.200}: {}", Excerpt(statement), error.message().lines().next().unwrap_or_default()));
        failures += 1;
        Ok(())
    });
    progress.finish_and_clear();
    outcome?;
    left_out.iter().for_each(|what| terminal::tell(&format!("retegraph: not copied: {what}")));
    let (definitions, folder, seconds) =
        (statements.len() - failures, flags.data.display(), started.elapsed().as_secs_f64());
    terminal::announce(&format!(
        "Copied {nodes} nodes, {relationships} relationships and {definitions} definitions into {folder} in {seconds:.2} s\n"
    ));
    Ok(())
}
