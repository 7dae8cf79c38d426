//! The procedures that CALL can reach: the built-in ones, and those that an embedding program registers.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use imbl::OrdMap;
use parking_lot::RwLock;
use retegraph_query::exec::Counters;
use retegraph_query::gra::Column;
use retegraph_query::{Signature, Type};
use retegraph_storage::{Code, Entity, Error, Graph, GraphWriter, Quoted, Result, Text, Token, Value};

use crate::snapshot::Snapshot;
use crate::{feeds, show};

/// The Neo4j release whose Cypher this server speaks. Clients choose their syntax by it.
const NEO4J_VERSION: &str = "5.26.0";

pub type Table = Vec<Vec<Value>>;
type ReadingBody = dyn Fn(&[Value], &Snapshot) -> Result<Table> + Send + Sync;
pub type WritingBody = fn(&[Value], &mut GraphWriter, &mut Counters) -> Result<Table>;

#[derive(Clone)]
pub struct Procedure {
    signature: Arc<Signature>,
    body: Body,
}

#[derive(Clone)]
enum Body {
    Reads(Arc<ReadingBody>),
    Writes(WritingBody),
    /// The statement's host serves it.
    Feed,
}

pub(crate) fn columns(columns: &[(&str, Type)]) -> Vec<Column> {
    columns.iter().map(|(name, kind)| Column { name: (*name).into(), kind: *kind }).collect()
}

impl Procedure {
    /// A procedure that only reads. `body` gets one argument for each of `inputs`, and returns rows with a value for each of `outputs`.
    pub fn new(
        name: &str,
        inputs: &[(&str, Type)],
        outputs: &[(&str, Type)],
        body: impl Fn(&[Value]) -> Result<Vec<Vec<Value>>> + Send + Sync + 'static,
    ) -> Self {
        let signature = Signature::new(name, columns(inputs), columns(outputs));
        Self { signature: Arc::new(signature), body: Body::Reads(Arc::new(move |arguments, _| body(arguments))) }
    }

    pub(crate) fn writing(signature: Signature, body: WritingBody) -> Self {
        Self { signature: Arc::new(Signature { writes: true, ..signature }), body: Body::Writes(body) }
    }

    fn built_in(name: &str, outputs: &[(&str, Type)], body: fn(&Graph) -> Table) -> Self {
        let signature = Signature::new(name, Vec::new(), columns(outputs));
        Self {
            signature: Arc::new(signature),
            body: Body::Reads(Arc::new(move |_, snapshot| Ok(body(&snapshot.graph)))),
        }
    }

    /// An index is complete when the statement that creates it ends, so there is never anything to wait for.
    fn awaiting(name: &str, indexes: &[(&str, Type)]) -> Self {
        let inputs = columns(&[indexes, &[("timeOutSeconds", Type::NUMBER)]].concat());
        let signature = Signature { defaults: vec![300.into()], ..Signature::new(name, inputs, Vec::new()) };
        let count = indexes.len();
        let body = move |arguments: &[Value], snapshot: &Snapshot| {
            let mut names = arguments[..count].iter().map(|name| name.as_str().unwrap_or("null"));
            match names.find(|name| !snapshot.graph.catalog().has_index(name)) {
                Some(name) => Err(Error::new(Code::IndexNotFound, format!("There is no index named {}", Quoted(name)))),
                None => Ok(Table::new()),
            }
        };
        Self { signature: Arc::new(signature), body: Body::Reads(Arc::new(body)) }
    }
}

pub struct Procedures(RwLock<OrdMap<Text, Procedure>>);

fn labels_in_use(graph: &Graph, entity: Entity) -> Table {
    graph.labels_in_use(entity).map(|label| vec![graph.names().text(label).into()]).collect()
}

/// Labels, types and keys share one table of names, so only the elements tell which names are keys.
fn keys_in_use(graph: &Graph) -> Table {
    let mut keys = BTreeSet::<Token>::new();
    for entity in [Entity::Node, Entity::Relationship] {
        for (_, properties) in graph.all(entity).iter().filter_map(|id| graph.content(entity, id)) {
            keys.extend(properties.iter().map(|(key, _)| key));
        }
    }
    keys.into_iter().map(|key| vec![graph.names().text(key).into()]).collect()
}

impl Default for Procedures {
    fn default() -> Self {
        let components = [("name", Type::STRING), ("versions", Type::STRING.list()), ("edition", Type::STRING)];
        let built_in = [
            Procedure::built_in("db.labels", &[("label", Type::STRING)], |graph| labels_in_use(graph, Entity::Node)),
            Procedure::built_in("db.relationshipTypes", &[("relationshipType", Type::STRING)], |graph| {
                labels_in_use(graph, Entity::Relationship)
            }),
            Procedure::built_in("db.propertyKeys", &[("propertyKey", Type::STRING)], keys_in_use),
            Procedure::awaiting("db.awaitIndex", &[("indexName", Type::STRING)]),
            Procedure::awaiting("db.awaitIndexes", &[]),
            Procedure::built_in("db.ping", &[("success", Type::BOOLEAN)], |_| vec![vec![true.into()]]),
            Procedure::built_in("dbms.components", &components, |_| {
                vec![vec!["Neo4j Kernel".into(), Value::from_iter([NEO4J_VERSION]), "community".into()]]
            }),
        ];
        let feeds = feeds::signatures().map(|signature| Procedure { signature: Arc::new(signature), body: Body::Feed });
        Self(RwLock::new(
            built_in.into_iter().chain(feeds).map(|procedure| (procedure.signature.name.clone(), procedure)).collect(),
        ))
    }
}

impl Procedures {
    /// Without those that a program has registered.
    pub fn built_in() -> &'static Self {
        static BUILT_IN: LazyLock<Procedures> = LazyLock::new(Procedures::default);
        &BUILT_IN
    }

    /// All that the plan of a command needs, once the command has made its rows.
    pub fn of_one_table(source: Signature, table: Table) -> Self {
        let procedure =
            Procedure { signature: Arc::new(source), body: Body::Reads(Arc::new(move |_, _| Ok(table.clone()))) };
        Self(RwLock::new(OrdMap::unit(procedure.signature.name.clone(), procedure)))
    }

    pub fn register(&self, procedure: Procedure) -> Result<()> {
        let (mut procedures, name) = (self.0.write(), procedure.signature.name.clone());
        if procedures.contains_key(&name) {
            return Err(Error::argument(format!("There is a procedure named {name} already")));
        }
        procedures.insert(name, procedure);
        Ok(())
    }

    pub fn signature(&self, name: &str) -> Option<Arc<Signature>> {
        self.0.read().get(name).map(|procedure| procedure.signature.clone())
    }

    pub fn signatures(&self) -> Vec<Arc<Signature>> {
        self.0.read().values().map(|procedure| procedure.signature.clone()).collect()
    }

    /// Also serves the sources of SHOW commands, which no CALL can name.
    pub fn call(&self, name: &str, arguments: &[Value], snapshot: &Snapshot) -> Result<Table> {
        match self.body(name) {
            Some(Body::Reads(body)) => body(arguments, snapshot),
            Some(_) => Err(Error::new(Code::SemanticError, format!("The procedure {name} cannot be called here"))),
            None => show::rows(name, snapshot, self).ok_or_else(|| not_found(name)),
        }
    }

    pub fn writing_body(&self, name: &str) -> Result<WritingBody> {
        if let Some(Body::Writes(body)) = self.body(name) { Ok(body) } else { Err(not_found(name)) }
    }

    fn body(&self, name: &str) -> Option<Body> {
        self.0.read().get(name).map(|procedure| procedure.body.clone())
    }
}

fn not_found(name: &str) -> Error {
    Error::new(Code::ProcedureNotFound, format!("There is no procedure with the name `{name}`"))
}
