//! `retegraph export`
//!
//! Everything is written under another name first, so a failure leaves the target as it was.

mod fields;
mod script;
mod tables;

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::{Args, ValueEnum};
use retegraph_storage::Store;
use script::Script;
use tables::Tables;

use crate::source::Source;
use crate::{Outcome, terminal};

#[derive(Args)]
pub struct Flags {
    /// A running retegraph or other Bolt server, as bolt://HOST:PORT. For TLS add +s or +ssc to the scheme.
    #[arg(long)]
    uri: String,
    /// The database on that server [default: its default one].
    #[arg(long, value_name = "NAME")]
    database: Option<String>,
    /// For csv, a folder that is missing or empty. For cypher, a file.
    #[arg(long, value_name = "PATH")]
    to: PathBuf,
    #[arg(long, value_enum, ignore_case = true)]
    format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// Files for `retegraph import` and for neo4j-admin.
    Csv,
    /// A script for `retegraph shell --file` and for cypher-shell.
    Cypher,
}

struct Report {
    counts: [u64; 2],
    warnings: Vec<String>,
    /// The commands that load it.
    commands: Vec<String>,
}

pub fn run(flags: Flags) -> Outcome {
    let (started, target) = (Instant::now(), flags.to.display());
    let source = || Source::open("--uri", &flags.uri, flags.database.as_deref());
    let report = match flags.format {
        Format::Csv => export_tables(&flags.to, source),
        Format::Cypher => export_script(&flags.to, source),
    };
    let Report { counts: [nodes, relationships], warnings, commands } =
        report.map_err(|error| format!("cannot export to {target}: {error}"))?;
    warnings.iter().for_each(|warning| terminal::tell(&format!("retegraph: {warning}")));
    let (seconds, commands) = (started.elapsed().as_secs_f64(), commands.join("\n  "));
    terminal::announce(&format!(
        "Exported {nodes} nodes and {relationships} relationships to {target} in {seconds:.2} s. To load them:\n  {commands}\n"
    ));
    Ok(())
}

fn parent_of(path: &Path) -> Outcome<PathBuf> {
    Ok(std::path::absolute(path)?.parent().ok_or("it has no folder above it")?.into())
}

fn partial() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("retegraph-").suffix(".partial");
    builder
}

fn write_statements(out: &mut impl Write, statements: &[String]) -> Outcome {
    // A reader takes the first line end for the file's own kind, so that must not be one inside a name.
    writeln!(out, "// Run this after the graph is loaded.")?;
    Ok(statements.iter().try_for_each(|statement| writeln!(out, "{statement};"))?)
}

fn not_exported(left_out: Vec<String>) -> impl Iterator<Item = String> {
    left_out.into_iter().map(|what| format!("not exported: {what}"))
}

fn export_tables(folder: &Path, source: impl FnOnce() -> Outcome<Source>) -> Outcome<Report> {
    Store::check_vacant(folder).map_err(|_| "it must be a folder that is missing or empty")?;
    let (mut source, mut delimiter) = (source()?, ';');
    let place = if folder.exists() { folder.to_owned() } else { parent_of(folder)? };
    fs::create_dir_all(&place)?;
    let (draft, tables) = loop {
        let draft = partial().tempdir_in(&place)?;
        let mut tables = Tables::new(draft.path(), delimiter);
        source.read(&mut tables)?;
        match tables.better_delimiter()? {
            Some(better) if delimiter == ';' => delimiter = better,
            Some(_) => return Err("the graph has changed while it was read".into()),
            None => break (draft, tables),
        }
    };
    let ((schema, counts, _), warning) = (source.close(), tables.finish()?);
    let mut command = format!("retegraph import --data DIR @{}", folder.join(tables::ARGUMENTS).display());
    for (name, statements) in
        [("schema.cypher", &schema.graph), ("views.cypher", &schema.views)].into_iter().filter(|it| !it.1.is_empty())
    {
        let mut file = File::create(draft.path().join(name))?;
        write_statements(&mut file, statements)?;
        command += &format!(" --schema {}", folder.join(name).display());
    }
    let names: Vec<_> =
        fs::read_dir(draft.path())?.map(|entry| Ok(entry?.file_name())).collect::<std::io::Result<_>>()?;
    names.iter().try_for_each(|name| File::open(draft.path().join(name))?.sync_all())?;
    fs::create_dir_all(folder)?;
    names.iter().try_for_each(|name| fs::rename(draft.path().join(name), folder.join(name)))?;
    File::open(folder)?.sync_all()?;
    Ok(Report { counts, warnings: not_exported(schema.left_out).chain(warning).collect(), commands: vec![command] })
}

fn export_script(file: &Path, source: impl FnOnce() -> Outcome<Source>) -> Outcome<Report> {
    // The rename would replace a device, a pipe or a link, and not write to it.
    if file.symlink_metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return Err("it is not a regular file".into());
    }
    let (mut source, folder) = (source()?, parent_of(file)?);
    let mut draft = partial().tempfile_in(&folder)?;
    let mut script = Script::begin(BufWriter::with_capacity(1 << 20, draft.as_file_mut()))?;
    source.read(&mut script)?;
    let (schema, counts, _) = source.close();
    let warning = script.finish(&schema.graph)?;
    let mut drafts = vec![(draft, file.to_owned())];
    let views = file.with_extension("views.cypher");
    // That of an earlier export would pass for this one's.
    if !schema.views.is_empty() || views.exists() {
        let mut draft = partial().tempfile_in(&folder)?;
        write_statements(&mut draft, &schema.views)?;
        drafts.push((draft, views));
    }
    let commands = drafts.iter().map(|(_, path)| format!("retegraph shell --file {}", path.display())).collect();
    for (draft, path) in drafts {
        draft.as_file().sync_all()?;
        draft.persist(path)?;
    }
    File::open(folder)?.sync_all()?;
    Ok(Report { counts, warnings: not_exported(schema.left_out).chain(warning).collect(), commands })
}
