//! `retegraph import`
//!
//! One thread turns the files into rows (`reader`), and another joins their ids and collects the graph (`builder`).
//! Nothing is written until the last row has been accepted.

mod argument_files;
mod builder;
mod header;
mod layouts;
mod paths;
mod reader;
mod values;

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Instant;

use clap::{Arg, ArgAction, Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use retegraph_engine::Charset;
use retegraph_storage::{Entity, Store};

use crate::shell::statements_in;
use crate::{Outcome, new_folder, terminal};
pub use argument_files::with_argument_files;
use builder::Builder;
pub(crate) use header::names_property;
use reader::Reader;

const QUEUED_BATCHES: usize = 16;

const EXAMPLE: &str = "\
Example:
  people.csv:  id:ID,name,born:int
               1,Ada,1815
               2,Charles,1791
  knows.csv:   :START_ID,:END_ID,since:date
               1,2,1833-06-05

  retegraph import --data graph --nodes Person=people.csv --relationships KNOWS=knows.csv
  retegraph serve --data graph";

#[derive(Args)]
#[command(after_help = EXAMPLE, mut_args = with_optional_value, args = unneeded_flags())]
pub struct Flags {
    /// The data folder to make. It must be missing or empty.
    #[arg(long, env = "RETEGRAPH_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Files of nodes, such as Person:Actor=header.csv,part1.csv.gz. Those joined by commas share the first's header.
    #[arg(long, value_name = "[LABELS=]FILES", required = true, num_args = 1.., value_parser = parse_group)]
    nodes: Vec<Group>,
    /// Files of relationships, such as KNOWS=knows.csv. A :TYPE column overrides the type.
    #[arg(long, value_name = "[TYPE=]FILES", num_args = 1.., value_parser = parse_group)]
    relationships: Vec<Group>,
    /// What separates fields: a character, TAB, or a code such as U+007C [default: ,].
    #[arg(long, value_name = "C", value_parser = parse_character)]
    delimiter: Option<char>,
    /// What separates the items of an array, and labels.
    #[arg(long, value_name = "C", value_parser = parse_character, default_value = ";")]
    array_delimiter: char,
    /// What encloses a field that holds the delimiter or a line break.
    #[arg(long, value_name = "C", value_parser = parse_character, default_value = "\"")]
    quote: char,
    /// How ids are compared and stored.
    #[arg(long, value_enum, ignore_case = true, default_value = "string")]
    id_type: IdType,
    /// The encoding of files without a byte-order mark, such as shift_jis [default: UTF-8, or else a guess].
    #[arg(long, value_name = "NAME", value_parser = Charset::named)]
    input_encoding: Option<Charset>,
    /// A text that stands for no value, such as NULL or \N. May be repeated.
    #[arg(long, value_name = "TEXT", visible_alias = "null-value", allow_hyphen_values = true)]
    null_marker: Vec<String>,
    /// Remove the white space around strings and string ids.
    #[arg(long)]
    trim_strings: bool,
    /// Set no property for a field that is "".
    #[arg(long)]
    ignore_empty_strings: bool,
    /// Leave out the values of columns that the header does not name, rather than fail.
    #[arg(long)]
    ignore_extra_columns: bool,
    /// Inside quotes, always read \" as a quote and \\ as a backslash.
    #[arg(long)]
    legacy_style_quoting: bool,
    /// Leave out a node whose id is taken, rather than fail.
    #[arg(long)]
    skip_duplicate_nodes: bool,
    /// Leave out a relationship to a node that is missing, rather than fail.
    #[arg(long)]
    skip_bad_relationships: bool,
    /// Fail once more rows than this have been left out [default: no limit].
    #[arg(long, value_name = "COUNT", default_value_t = -1, hide_default_value = true, allow_negative_numbers = true)]
    bad_tolerance: i64,
    /// List each row that is left out in this file.
    #[arg(long, value_name = "FILE")]
    report_file: Option<PathBuf>,
    /// Write no such list.
    #[arg(long, hide = true)]
    skip_bad_entries_logging: bool,
    /// A script with indexes, constraints, views or triggers, to run after the import. May be repeated.
    #[arg(long, value_name = "FILE")]
    schema: Vec<PathBuf>,
    /// Replace the database in the data folder, once all rows are accepted.
    #[arg(long)]
    overwrite_destination: bool,
    #[arg(long, hide = true, value_parser = ["csv"], ignore_case = true)]
    input_type: Option<String>,
    /// A name as neo4j-admin takes it, which has no effect. @FILE stands for the arguments in that file.
    #[arg(value_name = "DATABASE|@FILE", value_parser = parse_database)]
    database: Option<String>,
}

/// Lets a switch be written as for neo4j-admin: `--trim-strings`, `--trim-strings=true` or `--trim-strings=false`.
fn with_optional_value(flag: Arg) -> Arg {
    if !matches!(flag.get_action(), ArgAction::SetTrue) {
        return flag;
    }
    let flag = flag.action(ArgAction::Set).num_args(0..=1).require_equals(true).value_name("BOOL").ignore_case(true);
    flag.value_parser(clap::builder::BoolishValueParser::new())
        .default_value("false")
        .default_missing_value("true")
        .hide_default_value(true)
        .hide_possible_values(true)
}

/// The flags of neo4j-admin that tune it, or allow what is always allowed here.
fn unneeded_flags() -> impl Iterator<Item = Arg> {
    let switches =
        ["multiline-fields", "auto-skip-subsequent-headers", "normalize-types", "strict", "expand-commands", "verbose"];
    let settings = [
        "additional-config",
        "format",
        "high-parallel-io",
        "max-off-heap-memory",
        "multiline-fields-format",
        "read-buffer-size",
        "threads",
    ];
    let hidden = |name| Arg::new(name).long(name).hide(true);
    let switches = switches.into_iter().map(move |name| hidden(name).num_args(0..=1).require_equals(true));
    switches.chain(settings.map(hidden))
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum IdType {
    String,
    Integer,
    /// The same as integer.
    Actual,
}

/// Files under one header.
#[derive(Clone)]
struct Group {
    /// The labels, or the type.
    prefix: String,
    files: Vec<PathBuf>,
}

/// A file's own name may hold `=` or `,`.
fn parse_group(text: &str) -> Result<Group, String> {
    let exists = |name: &str| Path::new(name).exists();
    let (prefix, list) = text.split_once('=').filter(|_| !exists(text)).unwrap_or(("", text));
    let files = if exists(list) { vec![list.into()] } else { list.split(',').flat_map(paths::expand).collect() };
    if files.iter().any(|file| file.as_os_str().is_empty()) {
        return Err("a file name is missing".into());
    }
    Ok(Group { prefix: prefix.trim().into(), files })
}

/// A file that has lost its flag must not pass for the name.
fn parse_database(text: &str) -> Result<String, String> {
    let is_file = Path::new(text).is_file() || text.contains(['/', '=']) || text.to_lowercase().contains(".csv");
    if is_file { Err("a file needs --nodes or --relationships before it".into()) } else { Ok(text.into()) }
}

fn parse_character(text: &str) -> Result<char, String> {
    let character = match text.strip_prefix("U+") {
        Some(code) => u32::from_str_radix(code, 16).ok().and_then(char::from_u32),
        None if text == "\\t" || text.eq_ignore_ascii_case("tab") => Some('\t'),
        None => text.parse().ok().or_else(|| text.strip_prefix('\\')?.parse().ok().and_then(char::from_u32)),
    };
    character.filter(|c| !matches!(c, '\n' | '\r')).ok_or_else(|| "expected one character, TAB, or U+XXXX".into())
}

impl Flags {
    fn groups(&self) -> impl Iterator<Item = (Entity, &Group)> {
        let nodes = self.nodes.iter().map(|group| (Entity::Node, group));
        nodes.chain(self.relationships.iter().map(|group| (Entity::Relationship, group)))
    }

    /// Also finds a missing file before the others have been read.
    fn input_bytes(&self) -> Outcome<u64> {
        let size = |file: &PathBuf| match file.metadata() {
            Ok(metadata) => Ok(metadata.len()),
            Err(error) => Err(format!("cannot read {}: {error}", file.display()).into()),
        };
        self.groups().flat_map(|(_, group)| &group.files).map(size).sum()
    }
}

pub fn run(flags: Flags) -> Outcome {
    let started = Instant::now();
    if flags.quote == flags.delimiter.unwrap_or(',') {
        return Err("--delimiter and --quote must differ".into());
    }
    if flags.overwrite_destination {
        Store::check_removable(&flags.data)?
    } else {
        Store::check_vacant(&flags.data)?
    }
    let schema = flags.schema.iter().map(|file| statements_in(file)).collect::<Outcome<Vec<_>>>()?.concat();
    let style = ProgressStyle::with_template("{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left")?;
    let progress = ProgressBar::new(flags.input_bytes()?).with_style(style).with_message("Reading");
    let outcome = import(&flags, &schema, &progress);
    progress.finish_and_clear();
    let (counts, notes) = outcome?;
    notes.iter().for_each(|note| terminal::tell(&format!("retegraph: {note}")));
    let ([nodes, relationships], folder, seconds) = (counts, flags.data.display(), started.elapsed().as_secs_f64());
    terminal::announce(&format!(
        "Imported {nodes} nodes and {relationships} relationships into {folder} in {seconds:.2} s\n"
    ));
    Ok(())
}

/// Returns the counts of nodes and relationships, and what the user should know.
fn import(flags: &Flags, schema: &[String], progress: &ProgressBar) -> Outcome<([u32; 2], Vec<String>)> {
    let mut builder = Builder::new(flags)?;
    let (sender, batches) = mpsc::sync_channel(QUEUED_BATCHES);
    let reader = Reader::new(flags, progress, sender);
    let (names, mut notes) = std::thread::scope(|scope| -> Outcome<_> {
        let reading = std::thread::Builder::new().spawn_scoped(scope, || reader.read_all())?;
        batches.into_iter().try_for_each(|batch| builder.add(batch))?;
        Ok(reading.join().map_err(|_| "reading failed on an internal error")??)
    })?;
    let graph = builder.finish(&mut notes)?;
    let counts = [Entity::Node, Entity::Relationship].map(|entity| graph.count(entity));
    if flags.overwrite_destination {
        Store::remove(&flags.data)?;
    }
    let refuse = |statement: &str, error| Err(format!("the schema does not load: {error}\n{statement}").into());
    new_folder::make(&flags.data, graph, names, schema, progress, refuse)?;
    Ok((counts, notes))
}
