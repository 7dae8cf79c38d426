//! Compiled statements, cached by their text. A plan is valid for one version of the catalog.

pub mod forecasts;
pub mod matches;
mod notices;
pub mod permission;
pub mod transactions;
pub mod view_reports;

use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_query::ast::{self, Mode, StatementKind};
use retegraph_query::exec::Budget;
use retegraph_query::plan::gra::Gra;
use retegraph_query::{Remarks, bind_show, bind_statement, parse, remarks_on_view};
use retegraph_storage::{Catalog, Code, Error, Map, Result};

use crate::feeds::without_needless_sort;
use crate::limits::{MemoryLimit, Reservation};
use crate::procedures::{Namespace, Procedures, resolve_database, show};
use crate::snapshot::Snapshot;
use crate::watch::Wording;
use matches::{Matches, ViewDirectory};
use notices::{Notices, Subject};

/// The cache has two generations of this size, or of this share of the memory limit if that is less.
const GENERATION_BYTES: usize = 32 << 20;
const GENERATIONS_PER_LIMIT: u64 = 16;
/// What a statement holds beside its plan, for each token: its syntax tree, or its constants.
const HELD_BYTES_PER_SEPARATOR: usize = 96;
const MAX_CACHED_TEXT_BYTES: usize = 32 << 10;
const MAX_TEXT_BYTES: usize = 32 << 20;

pub struct Prepared {
    pub mode: Mode,
    pub action: Action,
    pub notices: Notices,
    /// Present for a query that only reads, unless it says `views=off`.
    pub matches: Option<Matches>,
    /// Present with `matches`, unless its runs are not to be watched.
    pub wording: Option<Arc<Wording>>,
    /// So many more auto-commit runs start under the writer lock, since a brief one has been outrun.
    pub locked_runs: AtomicU32,
    /// Each change makes a new catalog, and this pointer keeps the old one's address from being used again.
    catalog: Weak<Catalog>,
    estimated_bytes: usize,
}

pub enum Action {
    Query(Arc<Gra>),
    CreateView(ast::CreateView),
    ProfileView(String),
    Schema(StatementKind),
    Account(ast::AccountCommand),
    Transactions(transactions::Command),
    Backup,
}

impl Prepared {
    fn new(
        text: &str,
        parameters: &Map,
        snapshot: &Snapshot,
        procedures: &Procedures,
        views: &ViewDirectory,
        budget: &Budget,
    ) -> Result<Self> {
        let schema = &Namespace { views: &snapshot.views, procedures, budget: budget.clone() };
        let statement = parse(text)?;
        resolve_database(statement.database.as_ref().map(|name| name.text.as_str()))?;
        let mut syntax = None;
        let mut remarks = Remarks::default();
        let action = match statement.kind {
            StatementKind::Query(query) => {
                let plan;
                (plan, remarks) = bind_statement(syntax.insert(query), text, schema, parameters)?;
                Action::Query(Arc::new(without_needless_sort(plan)))
            }
            StatementKind::Show(command) => {
                Action::Query(Arc::new(bind_show(&command, &show::source(&command.words)?, text, schema)?))
            }
            StatementKind::CreateView(create) => {
                remarks = remarks_on_view(&create.query, text, schema);
                Action::CreateView(create)
            }
            StatementKind::ProfileView(name) => Action::ProfileView(name.text),
            StatementKind::Transactions(command) => {
                Action::Transactions(transactions::Command::new(command, text, schema)?)
            }
            StatementKind::Account(command) => Action::Account(command),
            StatementKind::Backup => Action::Backup,
            command => Action::Schema(command),
        };
        let notices = Notices::new(action.subject(), remarks, statement.deprecations, text);
        let matches = match &action {
            Action::Query(plan) if statement.may_use_views && !plan.writes && plan.procedures.is_empty() => {
                Some(views.matches(plan, snapshot))
            }
            _ => None,
        };
        let watched = syntax.filter(|_| matches.is_some() && statement.mode == Mode::Run);
        let wording = watched.and_then(|query| Wording::of(&query, text));
        let plan_bytes = action.plan().map_or(0, |plan| plan.estimated_bytes())
            + notices.estimated_bytes()
            + matches.as_ref().map_or(0, Matches::estimated_bytes);
        let estimated_bytes =
            size_of::<Self>() + 4 * text.len() + HELD_BYTES_PER_SEPARATOR * separators(text) + plan_bytes;
        Ok(Self {
            locked_runs: AtomicU32::new(0),
            mode: statement.mode,
            action,
            notices,
            matches,
            wording,
            catalog: Arc::downgrade(snapshot.graph.catalog()),
            estimated_bytes,
        })
    }

    pub fn is_valid_for(&self, snapshot: &Snapshot) -> bool {
        self.catalog.as_ptr() == Arc::as_ptr(snapshot.graph.catalog())
    }

    fn fits(&self, parameters: &Map) -> bool {
        let mut fixed = self.action.plan().into_iter().flat_map(|plan| &plan.fixed_parameters);
        fixed.all(|(name, value)| parameters.get(name) == Some(value))
    }
}

impl Action {
    fn subject(&self) -> Subject {
        match self {
            _ if self.changes_schema() => Subject::Definition,
            _ if self.writes() => Subject::Write,
            _ => Subject::Read,
        }
    }

    pub fn changes_schema(&self) -> bool {
        matches!(self, Self::CreateView(_) | Self::Schema(_))
    }

    pub fn writes(&self) -> bool {
        match self {
            Self::Query(plan) => plan.writes,
            Self::CreateView(_) | Self::Schema(_) | Self::Account(_) => true,
            Self::ProfileView(_) | Self::Transactions(_) | Self::Backup => false,
        }
    }

    pub fn plan(&self) -> Option<&Arc<Gra>> {
        match self {
            Self::Query(plan) => Some(plan),
            Self::Transactions(command) => Some(&command.plan),
            _ => None,
        }
    }
}

/// When the young generation is full it becomes the old one, so what is not used again is soon dropped.
#[derive(Default)]
pub struct StatementCache {
    generations: Mutex<Generations>,
    pub views: ViewDirectory,
}

#[derive(Default)]
struct Generations {
    young: HashMap<Box<str>, Arc<Prepared>>,
    old: HashMap<Box<str>, Arc<Prepared>>,
    young_bytes: usize,
}

impl Generations {
    fn get(&mut self, text: &str, memory: MemoryLimit) -> Option<Arc<Prepared>> {
        self.young
            .get(text)
            .cloned()
            .or_else(|| self.old.remove(text).inspect(|prepared| self.insert(text, prepared.clone(), memory)))
    }

    fn insert(&mut self, text: &str, prepared: Arc<Prepared>, memory: MemoryLimit) {
        let share = memory.bytes.map_or(u64::MAX, |limit| limit / GENERATIONS_PER_LIMIT);
        let capacity = share.min(GENERATION_BYTES as u64) as usize;
        if prepared.estimated_bytes > capacity {
            return;
        }
        if self.young_bytes + prepared.estimated_bytes > capacity {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.young_bytes += prepared.estimated_bytes;
        self.young.insert(text.into(), prepared);
    }
}

/// About the number of tokens.
fn separators(text: &str) -> usize {
    text.bytes().filter(|byte| byte.is_ascii_punctuation() || *byte <= b' ').count()
}

/// Parsing cannot be stopped halfway, so its memory is estimated from the number of tokens.
fn reserve_for_compiling(text: &str, memory: MemoryLimit) -> Result<Reservation> {
    const ADVICE: &str = ". Send large values as parameters";
    const BYTES_PER_SEPARATOR: u64 = 400;
    if text.len() > MAX_TEXT_BYTES {
        return Err(Error::new(Code::SyntaxError, format!("A statement may have 32 MiB of text{ADVICE}")));
    }
    memory.reserve(4 * text.len() as u64 + BYTES_PER_SEPARATOR * separators(text) as u64, ADVICE)
}

impl StatementCache {
    pub fn prepare(
        &self,
        text: &str,
        parameters: &Map,
        snapshot: &Snapshot,
        procedures: &Procedures,
        memory: MemoryLimit,
        budget: &Budget,
    ) -> Result<Arc<Prepared>> {
        if text.len() > MAX_CACHED_TEXT_BYTES {
            let _room = reserve_for_compiling(text, memory)?;
            return Prepared::new(text, parameters, snapshot, procedures, &self.views, budget).map(Arc::new);
        }
        let cached = self.generations.lock().get(text, memory);
        if let Some(prepared) = cached.filter(|prepared| prepared.is_valid_for(snapshot) && prepared.fits(parameters)) {
            return Ok(prepared);
        }
        let prepared = Arc::new(Prepared::new(text, parameters, snapshot, procedures, &self.views, budget)?);
        // Its text may hold a password.
        if !matches!(prepared.action, Action::Account(_)) {
            self.generations.lock().insert(text, prepared.clone(), memory);
        }
        Ok(prepared)
    }
}
