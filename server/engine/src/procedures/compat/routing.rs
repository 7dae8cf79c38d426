//! The routing table as a procedure, for `neo4j://` over Bolt 4.1 and 4.2, which have no ROUTE message.

use retegraph_query::Type;
use retegraph_storage::{Error, Result, Value};

use super::map;
use crate::access::Level;
use crate::procedures::resolve_database;
use crate::procedures::{Call, Definition, Procedure, Table};

pub fn procedures() -> Vec<Procedure> {
    let named = |name| {
        Definition::new(name, "The primary and its standbys, for drivers that route.")
            .needs(Level::Guest)
            .takes(&[("context", Type::MAP), ("database", Type::STRING)], [Value::Null])
            .gives(&[("ttl", Type::INTEGER), ("servers", Type::MAP.list())])
            .reading(routing_table)
    };
    ["dbms.routing.getRoutingTable", "dbms.cluster.routing.getRoutingTable"].map(named).into()
}

fn routing_table(call: &mut Call) -> Result<Table> {
    resolve_database(call.arguments[1].as_str())?;
    // The address that the client dialled is the one known to work, whatever lies between us.
    let dialled = match &call.arguments[0] {
        Value::Map(context) => context.get("address").and_then(Value::as_str).map(String::from),
        _ => None,
    };
    let address = dialled.or_else(|| Some(call.caller()?.server.address.to_string()));
    let (Some(address), Some(peers)) = (address, call.procedures.peers.get()) else {
        return Err(Error::argument("An embedded database has no address to route to"));
    };
    let routes = peers.routes(&address, call.caller().map_or("", |caller| &caller.address));
    let server = |(role, addresses): (&str, Vec<String>)| {
        map([("role", role.into()), ("addresses", addresses.into_iter().collect())])
    };
    let servers = [("ROUTE", routes.routers), ("READ", routes.readers), ("WRITE", routes.writers)].map(server);
    Ok(vec![vec![(routes.ttl.as_secs() as i64).into(), Value::from_iter(servers)]])
}
