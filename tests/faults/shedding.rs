//! Memory that automatic views and keys hold is there for statements when they need it.

use retegraph_test_support::client::{Client, eventually};
use retegraph_test_support::server::Server;

use crate::BINARY;
use crate::support::{MIB, run_with};

const TEXTS: &str = "WITH reduce(text = 'x', n IN range(1, 12) | text + text) AS text \
                     UNWIND range(1, 500) AS i CREATE (:N {text: toString(i) + text})";
/// Each key keeps its own copy of all texts.
const READ: &str = "MATCH (n:N) WITH DISTINCT toUpper(n.text) + toString($p) AS text RETURN count(text) AS n";
const PAD: &str = "UNWIND range(1, 10) AS i CREATE (:Pad {l: range(i, 10000)})";

fn fill_views(client: &mut Client) {
    let mut round = 0;
    eventually(|| {
        round += 1;
        // A key is read many times before the next comes.
        client.try_request(run_with(READ, round / 20)).unwrap();
        (client.number("SHOW VIEWS YIELD memory RETURN sum(memory)") as u64 > 40 * MIB).then_some(())
    });
}

/// A server that has refused a write, and how many it took before.
fn filled(prepare: impl FnOnce(&mut Client)) -> (Server, usize) {
    let flags = ["--max-memory", "160MiB", "--auto-views", "1GiB", "--durability", "relaxed"];
    let server = BINARY.server_with(|command| command.args(flags));
    let mut client = server.connect();
    client.query(TEXTS);
    prepare(&mut client);
    let taken = (0..).take_while(|_| client.try_query(PAD).is_ok()).count();
    assert_eq!(server.connect().number("SHOW VIEWS YIELD keys RETURN sum(keys)"), 0);
    (server, taken)
}

#[test]
fn views_and_keys_make_room_for_writes() {
    let (_, alone) = filled(|_| {});
    let declare_and_fill = |client: &mut Client| {
        client.query(&format!("CREATE VIEW texts OPTIONS {{maxMemory: '100MiB'}} AS {READ}"));
        fill_views(client);
    };
    for prepare in [fill_views, declare_and_fill] {
        let (server, taken) = filled(prepare);
        println!("{taken} writes after a view, and {alone} without one");
        // The view had the room of a third of the writes. Each thread's allocator gives its part back in its own time.
        for _ in taken..alone * 85 / 100 {
            eventually(|| server.connect().try_query(PAD).ok());
        }
    }
}
