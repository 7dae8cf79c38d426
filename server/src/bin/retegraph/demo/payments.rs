//! The demo's graph: mostly small payments, and now and then a ring or a funnel of large ones.
//!
//! The oldest payment goes as a new one comes, so rows also leave the views, and the graph never grows.

use std::collections::VecDeque;

use retegraph::{Database, Map, Result, Value};

const ACCOUNTS: usize = 400;
const DEVICES: usize = 700;
const FLAGGED_ACCOUNTS: usize = 6;
const KEPT_PAYMENTS: usize = 1000;
/// On average.
const PAYMENTS_PER_SCHEME: u32 = 40;
const CITIES: [&str; 8] = ["Accra", "Budapest", "Lima", "Lisbon", "Osaka", "Oslo", "Pune", "Toronto"];

pub struct View {
    pub name: &'static str,
    pub meaning: &'static str,
    query: &'static str,
}

pub const VIEWS: [View; 8] = [
    View {
        name: "rings",
        meaning: "large sums that come back to their sender through two other accounts",
        query: "MATCH (a:Account)-[x:PAID]->(b:Account)-[y:PAID]->(c:Account)-[z:PAID]->(a)
WHERE x.amount >= 5000 AND y.amount >= 5000 AND z.amount >= 5000 AND x.id < y.id AND y.id < z.id
RETURN a.number AS first, b.number AS second, c.number AS third, x.amount AS sent, z.amount AS returned, z.id AS payment
ORDER BY payment DESC",
    },
    View {
        name: "funnels",
        meaning: "accounts that get sums just under 10,000 from three or more senders",
        query: "MATCH (sender:Account)-[p:PAID]->(a:Account) WHERE 9000 <= p.amount < 10000
WITH a, count(DISTINCT sender) AS senders, sum(p.amount) AS total WHERE senders >= 3
RETURN a.number AS account, a.city AS city, senders, total ORDER BY total DESC",
    },
    View {
        name: "tainted",
        meaning: "accounts that a flagged one reaches by any chain of large payments",
        query: "MATCH (source:Account {flagged: true})-[p:PAID WHERE p.amount >= 5000]->+(a:Account) WHERE a <> source
RETURN DISTINCT source.number AS source, a.number AS account ORDER BY source, account",
    },
    View {
        name: "large_payments",
        meaning: "the payments of 5,000 or more, as edges for graph algorithms",
        query: "MATCH (a:Account)-[p:PAID]->(b:Account) WHERE p.amount >= 5000
RETURN a.number AS source, b.number AS target, p.amount AS amount",
    },
    View {
        name: "fraud_rings",
        meaning: "groups of any size in which large sums can get from each account to each other",
        query: "CALL graph.strongComponents('large_payments') YIELD node, component
WITH component, node ORDER BY node
WITH component AS ring, count(*) AS size, collect(node) AS accounts WHERE size > 1
RETURN ring, size, accounts ORDER BY size DESC, ring",
    },
    View {
        name: "velocity",
        meaning: "accounts that have paid twice or more in the last minute; they leave as time passes",
        query: "MATCH (a:Account)-[p:PAID]->() WHERE p.at > datetime() - duration('PT1M')
WITH a, count(*) AS payments, sum(p.amount) AS total WHERE payments >= 2
RETURN a.number AS account, payments, total ORDER BY payments DESC, account",
    },
    View {
        name: "shared_devices",
        meaning: "accounts that share a device with a flagged one",
        query: "MATCH (flagged:Account {flagged: true})-[:USES]->(d:Device)<-[:USES]-(a:Account) WHERE NOT a.flagged
RETURN a.number AS account, d.serial AS device, flagged.number AS flagged ORDER BY account",
    },
    View {
        name: "top_receivers",
        meaning: "the ten accounts that have received the most",
        query: "MATCH ()-[p:PAID]->(a:Account)
RETURN a.number AS account, a.city AS city, count(p) AS payments, sum(p.amount) AS total ORDER BY total DESC LIMIT 10",
    },
];

const SCHEMA: [&str; 3] = [
    "CREATE CONSTRAINT account_number FOR (a:Account) REQUIRE a.number IS UNIQUE",
    "CREATE CONSTRAINT device_serial FOR (d:Device) REQUIRE d.serial IS UNIQUE",
    "CREATE INDEX payment_id FOR ()-[p:PAID]-() ON (p.id)",
];
const OPEN_ACCOUNTS: &str = "UNWIND $accounts AS row
    CREATE (a:Account {number: row.number, city: row.city, flagged: row.flagged})
    FOREACH (serial IN row.devices | MERGE (d:Device {serial: serial}) MERGE (a)-[:USES]->(d))";
const PAY: &str = "CALL () { MATCH ()-[old:PAID]->() WHERE old.id <= $expired DELETE old }
    UNWIND $payments AS row
    MATCH (a:Account {number: row.sender}), (b:Account {number: row.receiver})
    CREATE (a)-[:PAID {id: row.id, amount: row.amount, at: datetime()}]->(b)";

struct Payment {
    sender: usize,
    receiver: usize,
    amount: i64,
}

pub struct Payments {
    database: Database,
    random: fastrand::Rng,
    count: usize,
    /// What is left of the running scheme.
    scheme: VecDeque<Payment>,
}

fn account_number(account: usize) -> Value {
    format!("A{}", 1000 + account).into()
}

impl Payments {
    /// Makes the accounts, their past payments and the views.
    pub fn set_up(database: Database) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(7);
        let accounts = (0..ACCOUNTS).map(|account| {
            let devices: Value =
                (0..random.usize(1..=2)).map(|_| format!("D{}", 100 + random.usize(..DEVICES))).collect();
            let (city, flagged) = (CITIES[random.usize(..CITIES.len())].into(), (account < FLAGGED_ACCOUNTS).into());
            Map::from_iter([
                ("number", account_number(account)),
                ("city", city),
                ("flagged", flagged),
                ("devices", devices),
            ])
        });
        let accounts: Value = accounts.collect();
        SCHEMA.iter().try_for_each(|statement| database.run(statement, Map::default()).map(drop))?;
        database.run(OPEN_ACCOUNTS, Map::from_iter([("accounts", accounts)]))?;
        let mut payments = Self { database, random, count: 0, scheme: VecDeque::new() };
        payments.pay(KEPT_PAYMENTS)?;
        for View { name, query, .. } in VIEWS {
            payments.database.run(&format!("CREATE VIEW {name} AS {query}"), Map::default())?;
        }
        Ok(payments)
    }

    pub fn pay(&mut self, count: usize) -> Result<()> {
        let rows = (0..count).map(|_| {
            let Payment { sender, receiver, amount } = self.next_payment();
            self.count += 1;
            let (sender, receiver) = (account_number(sender), account_number(receiver));
            Map::from_iter([
                ("id", self.count.into()),
                ("sender", sender),
                ("receiver", receiver),
                ("amount", amount.into()),
            ])
        });
        let rows: Value = rows.collect();
        let expired = self.count.saturating_sub(KEPT_PAYMENTS).into();
        self.database.run(PAY, Map::from_iter([("payments", rows), ("expired", expired)])).map(drop)
    }

    fn next_payment(&mut self) -> Payment {
        if self.scheme.is_empty() && self.random.u32(..PAYMENTS_PER_SCHEME) == 0 {
            self.plan_scheme();
        }
        let of_scheme = if self.random.bool() { self.scheme.pop_front() } else { None };
        of_scheme.unwrap_or_else(|| {
            let accounts = self.distinct_accounts(2);
            Payment {
                sender: accounts[0],
                receiver: accounts[1],
                amount: 10_f64.powf(0.7 + 2.5 * self.random.f64()) as i64,
            }
        })
    }

    fn plan_scheme(&mut self) {
        let mut accounts = self.distinct_accounts(6);
        let flagged = self.random.usize(..FLAGGED_ACCOUNTS);
        if self.random.u32(..3) == 0 && !accounts.contains(&flagged) {
            accounts[0] = flagged;
        }
        if self.random.u32(..5) < 3 {
            // Each hand keeps a little.
            let sum = self.random.i64(11_000..40_000);
            let hop = |hop: usize| Payment {
                sender: accounts[hop],
                receiver: accounts[(hop + 1) % 3],
                amount: sum - sum * hop as i64 / 50,
            };
            self.scheme.extend((0..3).map(hop));
        } else {
            for &sender in &accounts[..self.random.usize(3..=5)] {
                self.scheme.push_back(Payment { sender, receiver: accounts[5], amount: self.random.i64(9000..10_000) });
            }
        }
    }

    fn distinct_accounts(&mut self, count: usize) -> Vec<usize> {
        let mut accounts = self.random.choose_multiple(0..ACCOUNTS, count);
        self.random.shuffle(&mut accounts);
        accounts
    }
}
