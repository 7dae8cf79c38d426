//! The openCypher Technology Compatibility Kit, unedited: once as written, and once with each read query as a view.
//!
//! `RETEGRAPH_TEST_DATA` names the folder that holds `tck/`. `RETEGRAPH_TCK_FILTER` keeps the scenarios whose name
//! contains it, as in `Match7 [12]`.

mod as_view;
mod case;
mod cell;
mod effects;
mod gherkin;
mod one_shot;
mod table;

use std::collections::BTreeMap;
use std::io::Write;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, thread};

use case::Case;
use gherkin::Scenario;

const SCENARIOS: usize = 3897;
const IGNORED: &str = "left out: tagged @ignore";

/// The heading under which a scenario is counted, or why it failed.
type Verdict = Result<&'static str, String>;

#[test]
fn every_scenario_passes() {
    if let Some(totals) = run_all("TCK", one_shot::check) {
        assert_eq!(totals, BTreeMap::from([("passed", SCENARIOS - 1), (IGNORED, 1)]));
    }
}

#[test]
fn every_deterministic_read_passes_as_a_view() {
    if let Some(totals) = run_all("TCK as views", as_view::check) {
        assert_eq!(
            [as_view::WITH_ROWS, as_view::WITH_ERROR, as_view::REFUSED].map(|heading| totals[heading]),
            [2823, 88, 550]
        );
    }
}

/// Writes past the test runner, which hides what a passing test prints.
fn announce(line: &str) {
    writeln!(std::io::stderr(), "{line}").expect("stderr is open");
}

/// Fails if any scenario does. Returns the totals, if the whole kit has run.
fn run_all(title: &str, check: fn(&Case) -> Verdict) -> Option<BTreeMap<&'static str, usize>> {
    let Some(data) = env::var_os("RETEGRAPH_TEST_DATA") else {
        announce(&format!("{title}: SKIPPED, because RETEGRAPH_TEST_DATA does not name the folder that holds tck/"));
        return None;
    };
    let tck = PathBuf::from(data).join("tck");
    let mut scenarios = scenarios_in(&tck.join("features"));
    assert_eq!(scenarios.len(), SCENARIOS, "the scenarios in {}", tck.display());
    let filter = env::var("RETEGRAPH_TCK_FILTER").unwrap_or_default();
    scenarios.retain(|scenario| scenario.name.contains(&filter));
    assert!(!scenarios.is_empty(), "no scenario's name contains {filter:?}");

    let verdicts = in_parallel(&scenarios, |scenario| {
        if scenario.tags.iter().any(|tag| tag == "@ignore") {
            return Ok(IGNORED);
        }
        let verdict = catch_unwind(|| {
            let case = Case::new(scenario, &tck);
            check(&case).map_err(|why| format!("{}\n{why}", case.checks[0].query))
        });
        verdict.unwrap_or_else(|_| Err("panicked".into())).map_err(|why| format!("FAILED {}\n{why}\n", scenario.name))
    });
    let mut totals = BTreeMap::new();
    for verdict in verdicts {
        *totals.entry(verdict.inspect_err(|why| println!("{why}")).unwrap_or("FAILED")).or_default() += 1;
    }
    let lines: String = totals.iter().map(|(heading, count)| format!("\n{count:6} {heading}")).collect();
    announce(&format!("{title}: {} scenarios{lines}", scenarios.len()));
    assert!(!totals.contains_key("FAILED"), "{} scenarios failed", totals["FAILED"]);
    filter.is_empty().then_some(totals)
}

fn scenarios_in(path: &Path) -> Vec<Scenario> {
    if path.is_file() {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        return gherkin::read_feature(&name, &fs::read_to_string(path).expect("a feature file is UTF-8"));
    }
    let entries = fs::read_dir(path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()));
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.expect("a folder can be listed").path()).collect();
    paths.retain(|path| path.is_dir() || path.extension().is_some_and(|extension| extension == "feature"));
    paths.sort();
    paths.iter().flat_map(|path| scenarios_in(path)).collect()
}

fn in_parallel(scenarios: &[Scenario], judge: impl Fn(&Scenario) -> Verdict + Sync) -> Vec<Verdict> {
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let turns = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        turns.map_while(|turn| Some((turn, judge(scenarios.get(turn)?)))).collect::<Vec<_>>()
    };
    let verdicts: BTreeMap<usize, Verdict> = thread::scope(|scope| {
        let spawn =
            |_| thread::Builder::new().stack_size(retegraph_engine::STACK_BYTES).spawn_scoped(scope, take_turns);
        let threads: Vec<_> = (0..thread::available_parallelism().map_or(1, usize::from)).map(spawn).collect();
        threads.into_iter().flat_map(|thread| thread.expect("a thread starts").join().expect("no panic")).collect()
    });
    verdicts.into_values().collect()
}
