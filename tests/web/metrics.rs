//! `/metrics`

use std::collections::BTreeMap;

use crate::http::get;
use crate::site::Site;

/// Also checks that each sample belongs to the family that was declared last.
pub fn scrape(site: &Site) -> BTreeMap<String, f64> {
    let (reply, mut samples, mut family) = (get(&site.http, "/metrics"), BTreeMap::new(), "no family");
    assert!(reply.header("content-type").unwrap().starts_with("text/plain; version=0.0.4"));
    for line in reply.body.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (start, last) = line.rsplit_once(' ').unwrap();
        if let Some(name) = start.strip_prefix("# TYPE ") {
            family = name;
            assert!(include_str!("../../docs/monitoring.md").contains(&format!("`{name}`")), "{name}");
        } else {
            assert!(start.starts_with(family), "{line}");
            assert_eq!(samples.insert(start.into(), last.parse().unwrap()), None, "{line}");
        }
    }
    samples
}

#[test]
fn the_figures_follow_the_database() {
    let site = Site::new();
    let mut client = site.connect();
    client.query("CREATE VIEW shares AS MATCH (a:Account) RETURN 10 / a.owners AS share");
    client.query("CREATE (:Account {owners: 1})-[:PAID]->(:Account {owners: 2}), (:Bank)");
    client.begin();
    let samples = scrape(&site);
    for (name, expected) in [
        ("nodes", 3.0),
        ("relationships", 1.0),
        ("commits_total", 2.0),
        ("connections", 1.0),
        ("open_transactions", 1.0),
        ("writable", 1.0),
        ("views", 1.0),
        ("view_rows{view=\"shares\"}", 2.0),
        ("view_failing{view=\"shares\"}", 0.0),
    ] {
        assert_eq!(samples[&format!("retegraph_{name}")], expected, "{name}");
    }
    assert!(samples["retegraph_view_memory_bytes{view=\"shares\"}"] > 0.0);
    site.connect().query("CREATE (:Account {owners: 0})");
    assert_eq!(scrape(&site)["retegraph_view_failing{view=\"shares\"}"], 1.0);
}

#[test]
fn a_view_name_cannot_forge_a_sample() {
    let site = Site::new();
    site.connect().query("CREATE VIEW `a\\\"} 5\nretegraph_nodes 9` AS RETURN 1 AS one");
    let samples = scrape(&site);
    assert_eq!(samples["retegraph_nodes"], 0.0);
    assert_eq!(samples[r#"retegraph_view_rows{view="a\\\"} 5\nretegraph_nodes 9"}"#], 1.0);
}
