//! A social feed: two hops of follows, then the ten newest posts. Each row starts two new servers, so it includes the
//! time until there is a view, and its fills.

use anyhow::{Result, ensure};
use fastrand::Rng;
use retegraph::{Map, Value};

use super::{Pair, Step};
use crate::Options;
use crate::graph::batches;
use crate::report::{Table, at_least, at_most, duration, mebibytes};

const FOLLOWS_PER_USER: usize = 50;
const POSTS_PER_USER: i64 = 25;
const RETURNING_READERS: i64 = 20;

const FEED: &str = "MATCH (:User {id: $user})-[:FOLLOWS]->()-[:FOLLOWS]->(author) WITH DISTINCT author \
                    MATCH (author)-[:POSTED]->(post) \
                    RETURN post.at AS at, author.id AS author, post.text AS text ORDER BY at DESC LIMIT 10";
const POST: &str = "MATCH (u:User {id: $user}) CREATE (u)-[:POSTED]->(:Post {at: $at, text: 'post ' + toString($at)})";
const FOLLOW: &str = "MATCH (u:User {id: $user}), (other:User {id: $other}) MERGE (u)-[:FOLLOWS]->(other)";
const UNFOLLOW: &str = "MATCH (:User {id: $user})-[f:FOLLOWS]->(other) WITH f ORDER BY other.id LIMIT 1 DELETE f";
const DELETE_POST: &str = "MATCH (post:Post {at: $at}) DETACH DELETE post";

#[derive(Clone, Copy)]
enum Readers {
    Returning,
    EachOnce,
}

/// Each has a name, its readers, and its writes in ten statements.
const WORKLOADS: [(&str, Readers, u8); 3] = [
    ("feed, 20 returning readers, one write in ten", Readers::Returning, 1),
    ("feed, no reader returns, one write in ten", Readers::EachOnce, 1),
    ("feed, 20 returning readers, nine writes in ten", Readers::Returning, 9),
];

fn load(pair: &mut Pair, users: i64, random: &mut Rng) -> Result<()> {
    for index in ["(u:User) ON (u.id)", "(p:Post) ON (p.at)"] {
        pair.load(&format!("CREATE INDEX FOR {index}"), &Map::default())?;
    }
    pair.load(&format!("UNWIND range(0, {users} - 1) AS id CREATE (:User {{id: id}})"), &Map::default())?;
    let mut follows = Vec::new();
    for user in 0..users {
        let others = random.choose_multiple((0..users).filter(|other| *other != user), FOLLOWS_PER_USER);
        follows.extend(others.into_iter().map(|other| Value::from_iter([user, other])));
    }
    let follow = "UNWIND $rows AS row MATCH (u:User {id: row[0]}), (other:User {id: row[1]}) \
                  CREATE (u)-[:FOLLOWS]->(other)";
    batches(follows.into_iter()).try_for_each(|rows| pair.load(follow, &rows))?;
    let posts = (0..users * POSTS_PER_USER).map(|at| Value::from_iter([at % users, at]));
    let post = "UNWIND $rows AS row MATCH (u:User {id: row[0]}) \
                CREATE (u)-[:POSTED]->(:Post {at: row[1], text: 'post ' + toString(row[1])})";
    batches(posts).try_for_each(|rows| pair.load(post, &rows))
}

/// Of ten writes seven are posts. The others follow, unfollow, and delete one of the newest posts.
fn write(users: i64, next_post: &mut i64, random: &mut Rng) -> Step<'static> {
    let user = ("user", random.i64(0..users));
    match random.u8(..10) {
        0 => (FOLLOW, Map::from_iter([user, ("other", random.i64(0..users))])),
        1 => (UNFOLLOW, Map::from_iter([user])),
        2 => (DELETE_POST, Map::from_iter([("at", *next_post - random.i64(1..=20))])),
        _ => {
            *next_post += 1;
            (POST, Map::from_iter([user, ("at", *next_post - 1)]))
        }
    }
}

pub fn measure(options: &Options) -> Result<()> {
    let (users, statements) = options.size((4_000, 4_000), (1_000, 1_000));
    let mut table = Table::new(
        &format!("{statements} statements from a cold start, on {users} users. Pairs are with the flag / without."),
        "work | time | server's CPU time | views at the end | compared by | ratio | target | result",
    );
    for (position, (name, readers, writes_in_ten)) in WORKLOADS.into_iter().enumerate() {
        if !options.wants(name) {
            continue;
        }
        let (mut pair, mut random) = (Pair::start(options)?, Rng::with_seed(options.seed));
        load(&mut pair, users, &mut random)?;
        let mut next_post = users * POSTS_PER_USER;
        let step = |number| match readers {
            _ if random.u8(..10) < writes_in_ten => write(users, &mut next_post, &mut random),
            Readers::Returning => (FEED, Map::from_iter([("user", random.i64(0..RETURNING_READERS))])),
            Readers::EachOnce => (FEED, Map::from_iter([("user", number)])),
        };
        let steps: Vec<Step> = (0..statements).map(step).collect();
        let played = pair.play(&steps)?;
        let is_full = |(step, rows): (&Step, &Vec<_>)| step.0 != FEED || rows.len() == 10;
        ensure!(steps.iter().zip(&played.answers).all(is_full), "a feed is short of posts");
        let result = match position {
            0 => format!("CPU time | {}", at_most(played.cpu_seconds[0] / played.cpu_seconds[1], 0.1)),
            _ => format!("speed | {}", at_least(played.seconds[1] / played.seconds[0], 0.85)),
        };
        let [time, cpu] = [played.seconds, played.cpu_seconds].map(|sides| sides.map(duration).join(" / "));
        let (views, bytes) = pair.views()?;
        table.row(format!("{name} | {time} | {cpu} | {views}, {} | {result}", mebibytes(bytes)));
    }
    Ok(())
}
