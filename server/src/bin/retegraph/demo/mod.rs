//! `retegraph demo`

mod payments;

use std::io;
use std::time::Duration;

use clap::Args;
use retegraph::{BoltOptions, BoltServer, Database, HttpServer, Options, STACK_BYTES};

use crate::{Outcome, Process, environment, stop, terminal};
use payments::Payments;

const DEFAULT_BOLT_ADDRESS: &str = "127.0.0.1:7687";
const TIME_BETWEEN_PAYMENTS: Duration = Duration::from_millis(125);

#[derive(Args)]
pub struct Flags {
    /// The address of the Bolt port. If it is taken, a free port is used.
    #[arg(long, env = "RETEGRAPH_LISTEN", value_name = "HOST:PORT", default_value = DEFAULT_BOLT_ADDRESS)]
    listen: String,
    /// The address of the console. If it is taken, a free port is used.
    #[arg(long, env = "RETEGRAPH_HTTP", value_name = "HOST:PORT", default_value = "127.0.0.1:7474")]
    http: String,
}

pub fn run(flags: Flags) -> Outcome {
    let mut options = BoltOptions::default();
    options.accounts = environment::accounts()?;
    let database = Database::in_memory(Options::default());
    let payments = Payments::set_up(database.clone())?;
    tokio::runtime::Runtime::new()?.block_on(async {
        let stop = stop::request(Process::Service)?;
        let bolt =
            bind(&flags.listen, async |address| BoltServer::bind(database.clone(), address, options.clone()).await)
                .await?;
        let http = bind(&flags.http, async |address| HttpServer::bind(&bolt, address).await).await?;
        let greeting = greeting(&bolt.local_addr()?.to_string(), &http.local_addr()?.to_string());
        terminal::announce(&greeting);
        std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| keep_paying(payments))?;
        tokio::select! {
            outcome = bolt.serve() => Ok(outcome?),
            outcome = http.serve() => Ok(outcome?),
            () = stop => Ok(()),
        }
    })
}

async fn bind<T>(address: &str, try_bind: impl AsyncFn(&str) -> io::Result<T>) -> Outcome<T> {
    let outcome = match (try_bind(address).await, address.rsplit_once(':')) {
        (Err(error), Some((host, _))) if error.kind() == io::ErrorKind::AddrInUse => {
            terminal::tell(&format!("retegraph: {address} is taken, so the demo uses a free port"));
            try_bind(&format!("{host}:0")).await
        }
        (outcome, _) => outcome,
    };
    outcome.map_err(|error| format!("cannot listen on {address}: {error}").into())
}

/// A visitor's constraint or transaction can make a payment fail. That is told once, and the next is tried.
fn keep_paying(mut payments: Payments) {
    let mut has_failed = false;
    loop {
        std::thread::sleep(TIME_BETWEEN_PAYMENTS);
        if let Err(error) = payments.pay(1)
            && !std::mem::replace(&mut has_failed, true)
        {
            terminal::tell(&format!("retegraph: a payment of the demo failed: {error}"));
        }
    }
}

fn greeting(bolt: &str, http: &str) -> String {
    let uri = if bolt == DEFAULT_BOLT_ADDRESS { String::new() } else { format!(" --uri bolt://{bolt}") };
    let views: String = payments::VIEWS.iter().map(|view| format!("  {:16}{}\n", view.name, view.meaning)).collect();
    format!(
        "retegraph is serving a demo on bolt://{bolt}
the console is on http://{http}

Accounts pay each other, eight times a second: (:Device)<-[:USES]-(:Account)-[:PAID]->(:Account).
Each payment keeps these views up to date:

{views}
Open the console and pick a view. Or, in another terminal:

  retegraph shell{uri} ':watch rings'

Then run `retegraph shell{uri}`, and try:

  FROM funnels RETURN account, senders, total ORDER BY total DESC LIMIT 5;
  FROM rings MATCH (a:Account {{number: first}}) SET a.flagged = true;
  FROM tainted RETURN count(*);
  CREATE VIEW cities AS MATCH (a:Account)-[p:PAID]->() RETURN a.city AS city, sum(p.amount) AS paid;
  :watch cities

Nothing is stored. Ctrl-C ends the demo.
"
    )
}
