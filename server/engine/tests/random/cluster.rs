//! The random histories again, with most views on two workers. Each has a twin on the local engine.

use std::time::Duration;

use retegraph_cluster::{MemoryPolicy, Worker};
use retegraph_engine::{Code, Options, Workers};
use retegraph_test_support::embedded::{Runs, with_server_stack};

use super::{Acting, Run, Size, memory, rules, seeds};

const OPTIONS: &str = "OPTIONS {engine: 'cluster'}";
const SECRET: &str = "a secret for tests";

/// Returns the address of a worker that serves until the tests end.
fn start_worker() -> String {
    let memory = MemoryPolicy { new_budget: Box::new(Default::default), give_back: || {} };
    let worker = Worker::bind("127.0.0.1:0", SECRET, memory).unwrap();
    let address = worker.local_addr().unwrap().to_string();
    std::thread::spawn(|| worker.serve(|_, _| {}));
    address
}

impl Run {
    /// The options for a new view: none for one in five, and for one that the cluster engine refuses.
    pub(super) fn engine_for(&mut self, query: &str) -> &'static str {
        // A refusal would end the history's transaction, so it is asked of a database of its own.
        let mut scratch = memory();
        self.views
            .iter()
            .zip(0..)
            .for_each(|(view, n)| _ = scratch.rows(&format!("CREATE VIEW v{n} AS {}", view.text)));
        match scratch.try_rows(&format!("EXPLAIN CREATE VIEW new {OPTIONS} AS {query}")) {
            Ok(_) if self.random.usize(..5) > 0 => OPTIONS,
            Ok(_) => "",
            Err(error) => {
                assert!(error.code() == Code::SemanticError && error.message().contains("cluster engine"), "{error}");
                ""
            }
        }
    }

    /// The two engines must even agree where Cypher leaves a choice open.
    pub(super) fn check_twins(&mut self) {
        let failing = self.session().rows("SHOW VIEWS YIELD name, error WHERE error IS NOT NULL RETURN name");
        for number in 0..self.views.len() {
            let [view, twin] = [format!("v{number}"), format!("twin{number}")].map(|name| {
                let is_failing = failing.contains(&vec![name.as_str().into()]);
                (!is_failing).then(|| self.session().rows(&format!("CALL view.{name}()")))
            });
            assert!(view == twin, "v{number}: {}\ncluster: {view:?}\n  local: {twin:?}", self.views[number].text);
        }
    }
}

#[test]
fn views_on_two_workers_equal_their_queries_and_the_local_engine() {
    let mut workers = Workers::new(vec![start_worker(), start_worker()], SECRET);
    workers.timeout = Duration::from_secs(120);
    let mut options = Options::default();
    options.workers = Some(workers);
    with_server_stack(|| {
        let (mut on_cluster, mut all) = (0, 0);
        for seed in seeds(0..24) {
            let mut run = Run::new(seed, if seed % 5 == 4 { Size::WITH_HUBS } else { Size::SMALL }, options.clone());
            if seed % 5 == 0 {
                run.acting = Some(Acting::default());
                rules::triggers(OPTIONS).into_iter().for_each(|statement| run.execute(statement));
            }
            run.run();
            on_cluster += run.engines.iter().take(run.views.len()).filter(|engine| !engine.is_empty()).count();
            all += run.views.len();
        }
        println!("{on_cluster} of {all} views were on the cluster engine");
        assert!(all < 100 || 2 * on_cluster > all);
    });
}
