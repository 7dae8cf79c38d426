//! Our side with no statement: a graph writer, the change set and the network, joined as in a write transaction.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use retegraph_ivm::{Blueprint, FilledView, Network, Reach, Tables, ViewTables};
use retegraph_query::ast::StatementKind;
use retegraph_query::exec::Budget;
use retegraph_query::plan::fra::Fra;
use retegraph_query::plan::gra::Column;
use retegraph_query::rows::RowOrder;
use retegraph_query::{Purpose, Schema, Signature, bind_query, lower_view, parse};
use retegraph_storage::{
    ChangeSet, Direction, Entity, Graph, GraphWriter, Lane, Node, NodeId, Properties, Relationship, Token, Value,
};

use super::{Maintainer, Start};
use crate::graph::{Edge, Update, team};
use crate::views::{Rows, View, integers};

const NAME: &str = "measured";

/// A vertex's number is its node id.
pub struct NetworkSide {
    graph: Graph,
    network: Network,
    tables: ViewTables,
    columns: usize,
    kind: Token,
    score: Token,
}

struct NoSchema;

impl Schema for NoSchema {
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

/// The view's operators, and how many columns it shows.
fn compile(text: &str) -> Result<(Blueprint, usize)> {
    let StatementKind::Query(query) = parse(text)?.kind else { bail!("{text} is not a query") };
    let gra = bind_query(&query, text, &NoSchema, Purpose::View)?;
    Ok((
        Blueprint::new(&Fra::flatten(&lower_view(
            &gra,
            &NoSchema,
            &Default::default(),
            retegraph_storage::Engine::Local,
        )?)),
        gra.columns.len(),
    ))
}

fn relationship(kind: Token, (from, to): Edge) -> Relationship {
    Relationship { kind, start: NodeId(from), end: NodeId(to), properties: Properties::default() }
}

impl NetworkSide {
    pub(super) fn new(view: View, start: Start) -> Result<Self> {
        let mut writer = GraphWriter::new(Graph::default());
        let mut token = |name| writer.intern(name);
        let (label, kind, keys) = (token("V")?, token("E")?, [token("id")?, token("team")?, token("score")?]);
        for vertex in 0..start.vertices {
            let values = [vertex.into(), team(vertex).into()].into_iter();
            let values = values.chain(start.scores.get(vertex as usize).copied()).map(Value::Int);
            let properties = keys.into_iter().zip(values).collect();
            writer.create_node(Node { labels: [label].into_iter().collect(), properties })?;
        }
        for edge in start.edges {
            writer.create_relationship(relationship(kind, edge))?;
        }
        let (graph, mut network, mut tables) = (writer.finish(), Network::default(), ViewTables::new());
        let (blueprint, columns) = compile(view.query())?;
        let filled = FilledView::new(Arc::new(blueprint), &graph, &tables, Budget::default())?;
        tables.insert(NAME.into(), filled.rows.clone());
        network.attach(NAME.into(), filled);
        Ok(Self { graph, network, tables, columns, kind, score: keys[2] })
    }
}

impl Maintainer for NetworkSide {
    fn apply(&mut self, update: Update) -> Result<()> {
        let mut writer = GraphWriter::new(self.graph.clone());
        match update {
            Update::Insert(edge) => _ = writer.create_relationship(relationship(self.kind, edge))?,
            Update::Delete((from, to)) => {
                let (range, mut found) = (Lane::new(Direction::Outgoing, self.kind).links(Some(NodeId(to))), None);
                self.graph.adjacency(NodeId(from)).read(range, 1, |link| found = Some(link));
                writer.delete_relationship(found.context("the edge is missing")?.relationship);
            }
            Update::Score(vertex, score) => {
                writer.set_properties(Entity::Node, vertex, &[(self.score, Value::Int(score))])?;
            }
        }
        let new = writer.finish();
        let changes = ChangeSet::between(&self.graph, &new);
        self.network.propagate(&changes, Tables::Update(&mut self.tables), Reach::All, Budget::default())?;
        self.graph = new;
        Ok(())
    }

    fn rows(&self) -> Result<Rows> {
        let table = &self.tables[NAME];
        table.check()?;
        table.rows().flat_map(|(row, copies)| (0..copies).map(move |_| integers(&row[..self.columns]))).collect()
    }
}
