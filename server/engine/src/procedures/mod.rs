//! The procedures that CALL can reach: the built-in ones, and those that an embedding program registers.

pub mod apoc;
pub mod compat;
mod namespace;
mod search;
pub mod show;
mod views;

use std::sync::{Arc, LazyLock, OnceLock};

use imbl::OrdMap;
use parking_lot::RwLock;
use retegraph_query::exec::{Context, Execution};
use retegraph_query::plan::algorithm::Algorithm;
use retegraph_query::plan::gra::Column;
use retegraph_query::{Signature, Type};
use retegraph_storage::{Code, Error, Graph, GraphWriter, Read, Result, Text, Value};

use crate::access::{Level, Login};
use crate::clients::{Identity, client_of, permit};
use crate::peers::Peers;
use crate::snapshot::{Snapshot, Views};
pub use namespace::{Namespace, Reader, resolve_database};
pub use views::{CHANGES, NETWORK, SUBSCRIBE, is_feed};

pub type Table = Vec<Vec<Value>>;
type ReadingBody = dyn Fn(&mut Call) -> Result<Table> + Send + Sync;
pub type WritingBody = fn(&[Value], &mut GraphWriter, &mut Execution) -> Result<Table>;
type NestingBody = fn(&[Value], &mut Context) -> Result<Table>;
type SearchingBody = fn(&[Value], &Graph, &mut Execution) -> Result<Table>;

#[derive(Clone)]
pub struct Procedure {
    pub(crate) signature: Arc<Signature>,
    pub(crate) description: &'static str,
    /// The least that may call it.
    level: Level,
    body: Body,
}

#[derive(Clone)]
enum Body {
    Reads(Arc<ReadingBody>),
    Writes(WritingBody),
    /// It sees only the graph, and records what it reads.
    Searches(SearchingBody),
    ChangesSchema(WritingBody),
    /// It runs queries on its caller's host.
    Nests(NestingBody),
    /// The statement's host serves it.
    Feed,
    /// A call is compiled to operators.
    Algorithm,
}

/// What a procedure that only reads is given. A long one must spend from the budget in `state`.
pub struct Call<'a> {
    pub arguments: &'a [Value],
    pub snapshot: &'a Snapshot,
    pub procedures: &'a Procedures,
    pub state: &'a mut Execution,
}

impl<'a> Call<'a> {
    pub fn text(&self, position: usize) -> Result<&'a str> {
        let refusal = || Error::argument(format!("Argument {} of the procedure must be a string", position + 1));
        self.arguments[position].as_str().ok_or_else(refusal)
    }

    /// `None` for an embedding program or a trigger.
    pub fn caller(&self) -> Option<&Identity> {
        Some(&client_of(self.state)?.identity)
    }
}

pub(crate) fn columns(columns: &[(&str, Type)]) -> Vec<Column> {
    columns.iter().map(|(name, kind)| Column { name: (*name).into(), kind: *kind }).collect()
}

/// A procedure that has no body yet.
pub struct Definition {
    signature: Signature,
    description: &'static str,
    level: Level,
}

impl Definition {
    pub fn new(name: &str, description: &'static str) -> Self {
        Self::of(Signature::new(name, Vec::new(), Vec::new()), description)
    }

    fn of(signature: Signature, description: &'static str) -> Self {
        Self { signature, description, level: Level::Reader }
    }

    /// Without this a reader may call it, or an editor if it writes. One for guests must show nothing of the graph.
    pub fn needs(self, level: Level) -> Self {
        Self { level, ..self }
    }

    /// The defaults are those of the last inputs.
    pub fn takes(mut self, inputs: &[(&str, Type)], defaults: impl Into<Vec<Value>>) -> Self {
        (self.signature.inputs, self.signature.defaults) = (columns(inputs), defaults.into());
        self
    }

    pub fn gives(mut self, more_outputs: &[(&str, Type)]) -> Self {
        self.signature.outputs.extend(columns(more_outputs));
        self
    }

    pub fn reading(self, body: impl Fn(&mut Call) -> Result<Table> + Send + Sync + 'static) -> Procedure {
        self.with(Body::Reads(Arc::new(body)))
    }

    pub fn writing(mut self, body: WritingBody) -> Procedure {
        self.signature.writes = true;
        self.level = self.level.max(Level::Editor);
        self.with(Body::Writes(body))
    }

    pub fn searching(self, body: SearchingBody) -> Procedure {
        self.with(Body::Searches(body))
    }

    pub fn changing_schema(mut self, body: WritingBody) -> Procedure {
        self.signature.writes = true;
        self.level = self.level.max(Level::Architect);
        self.with(Body::ChangesSchema(body))
    }

    /// Its queries must not write.
    fn nesting(self, body: NestingBody) -> Procedure {
        self.with(Body::Nests(body))
    }

    fn nesting_writes(mut self, body: NestingBody) -> Procedure {
        self.signature.writes = true;
        self.level = self.level.max(Level::Editor);
        self.nesting(body)
    }

    fn with(self, body: Body) -> Procedure {
        Procedure { signature: Arc::new(self.signature), description: self.description, level: self.level, body }
    }
}

impl Procedure {
    /// A procedure that only reads. `body` gets one argument for each of `inputs`, and returns rows with a value for
    /// each of `outputs`.
    pub fn new(
        name: &str,
        inputs: &[(&str, Type)],
        outputs: &[(&str, Type)],
        body: impl Fn(&[Value]) -> Result<Vec<Vec<Value>>> + Send + Sync + 'static,
    ) -> Self {
        Definition::new(name, "").takes(inputs, []).gives(outputs).reading(move |call| body(call.arguments))
    }
}

pub struct Procedures {
    by_name: RwLock<OrdMap<Text, Procedure>>,
    /// For `SHOW VIEWS`, since no snapshot has them.
    automatic_views: RwLock<Views>,
    /// Absent where no database is served.
    pub peers: OnceLock<Arc<Peers>>,
}

impl Default for Procedures {
    fn default() -> Self {
        let algorithms = Algorithm::ALL.map(|algorithm| {
            let (signature, description) = (algorithm.signature(Type::ANY), algorithm.description());
            Definition::of(signature, description).with(Body::Algorithm)
        });
        Self::of(
            compat::procedures()
                .chain(apoc::procedures())
                .chain(views::procedures())
                .chain(search::procedures())
                .chain(algorithms),
        )
    }
}

impl Procedures {
    pub fn of(procedures: impl IntoIterator<Item = Procedure>) -> Self {
        let by_name = procedures.into_iter().map(|procedure| (procedure.signature.name.clone(), procedure)).collect();
        Self { by_name: RwLock::new(by_name), automatic_views: RwLock::default(), peers: OnceLock::new() }
    }

    /// Without those that a program has registered.
    pub fn built_in() -> &'static Self {
        static BUILT_IN: LazyLock<Procedures> = LazyLock::new(Procedures::default);
        &BUILT_IN
    }

    /// All that the plan of a command needs, once the command has made its rows.
    pub fn of_one_table(source: Signature, table: Table) -> Self {
        Self::of([Definition::of(source, "").needs(Level::Guest).reading(move |_| Ok(table.clone()))])
    }

    pub fn register(&self, procedure: Procedure) -> Result<()> {
        let (mut procedures, name) = (self.by_name.write(), procedure.signature.name.clone());
        if procedures.contains_key(&name) {
            return Err(Error::argument(format!("There is a procedure named {name} already")));
        }
        procedures.insert(name, procedure);
        Ok(())
    }

    pub fn list_automatic(&self, views: Views) {
        *self.automatic_views.write() = views;
    }

    /// A snapshot for listing all views, and for nothing else.
    pub fn with_automatic_views(&self, snapshot: &Snapshot) -> Snapshot {
        let mut listed = snapshot.clone();
        for (name, view) in self.automatic_views.read().iter().filter(|(name, _)| !snapshot.views.contains_key(*name)) {
            listed.tables.insert(name.clone(), view.plan.blueprint.empty_table());
            listed.views.insert(name.clone(), view.clone());
        }
        listed
    }

    pub fn signature(&self, name: &str) -> Option<Arc<Signature>> {
        self.by_name.read().get(name).map(|procedure| procedure.signature.clone())
    }

    pub fn all(&self) -> Vec<Procedure> {
        self.by_name.read().values().cloned().collect()
    }

    /// Also serves the sources of SHOW commands, which no CALL can name.
    pub fn call(&self, name: &str, arguments: &[Value], snapshot: &Snapshot, state: &mut Execution) -> Result<Table> {
        self.permit(name, state)?;
        let body = self.body(name);
        if let Some(Body::Searches(body)) = body {
            return body(arguments, &snapshot.graph, state);
        }
        if let Some(reads) = &mut state.reads {
            reads.insert(&Read::Everything);
        }
        let mut call = Call { arguments, snapshot, procedures: self, state };
        match body {
            Some(Body::Reads(body)) => body(&mut call),
            Some(_) => Err(Error::new(Code::SemanticError, format!("The procedure {name} cannot be called here"))),
            None => show::rows(name, &call).ok_or_else(|| not_found(name)),
        }
    }

    /// `None` for a procedure that needs more than the graph.
    pub fn call_on_writer(
        &self,
        name: &str,
        arguments: &[Value],
        writer: &mut GraphWriter,
        state: &mut Execution,
    ) -> Option<Result<Table>> {
        match self.body(name)? {
            Body::Writes(body) | Body::ChangesSchema(body) => {
                Some(self.permit(name, state).and_then(|()| body(arguments, writer, state)))
            }
            Body::Searches(body) => {
                Some(self.permit(name, state).and_then(|()| body(arguments, writer.graph(), state)))
            }
            _ => None,
        }
    }

    /// Whether a transaction that calls the procedure can run beside other writers.
    pub fn records_its_reads(&self, name: &str) -> bool {
        matches!(self.body(name), Some(Body::Writes(_) | Body::Searches(_) | Body::Nests(_) | Body::Feed))
    }

    /// `None` unless the procedure runs queries.
    pub fn nesting_body(&self, name: &str) -> Option<NestingBody> {
        if let Body::Nests(body) = self.body(name)? { Some(body) } else { None }
    }

    /// The others need preparations that only their own statement gets.
    fn may_be_nested(&self, name: &str) -> bool {
        !matches!(self.body(name), Some(Body::ChangesSchema(_) | Body::Feed))
    }

    /// The least level that may call the procedure, or read the source of a SHOW command.
    pub fn level(&self, name: &str, login: Option<Login>) -> Level {
        self.by_name.read().get(name).map_or_else(|| show::level(name, login), |procedure| procedure.level)
    }

    /// A statement is authorized before it runs. This also covers one that a procedure or a trigger runs.
    fn permit(&self, name: &str, state: &Execution) -> Result<()> {
        let login = client_of(state).map(|client| client.identity.login);
        permit(state, self.level(name, login), || format!("run {name}"))
    }

    fn body(&self, name: &str) -> Option<Body> {
        self.by_name.read().get(name).map(|procedure| procedure.body.clone())
    }
}

fn not_found(name: &str) -> Error {
    Error::new(Code::ProcedureNotFound, format!("There is no procedure with the name `{name}`"))
}
