//! `db.index.*` and `db.create.*`: searching full-text and vector indexes, and storing vectors.

use retegraph_query::Type;
use retegraph_query::exec::Execution;
use retegraph_query::functions::vector::{check, coordinates};
use retegraph_storage::{
    Code, Entity, Error, Excerpt, Graph, GraphWriter, Map, NodeId, Quoted, Read, RelationshipId, Result,
    SearchDefinition, SearchKind, Similarity, Value,
};

use super::{Definition, Procedure, Table};
use crate::search::{ANALYZERS, Analyzer, Hit, search_text, search_vector, settings};

const TEXT: Type = Type::STRING;
const INDEX: (&str, Type) = ("indexName", TEXT);
const NODE: (&str, Type) = ("node", Type::NODE);
const RELATIONSHIP: (&str, Type) = ("relationship", Type::RELATIONSHIP);
const SCORE: (&str, Type) = ("score", Type::FLOAT);

pub fn procedures() -> impl Iterator<Item = Procedure> {
    fulltext_procedures().into_iter().chain(vector_procedures())
}

fn fulltext_procedures() -> Vec<Procedure> {
    let query = |name, description, element| {
        Definition::new(name, description)
            .takes(&[INDEX, ("queryString", TEXT), ("options", Type::MAP)], [Map::default().into()])
            .gives(&[element, SCORE])
    };
    vec![
        query("db.index.fulltext.queryNodes", "The nodes that match a search in Lucene's syntax, best first.", NODE)
            .searching(|arguments, graph, state| query_text(Entity::Node, arguments, graph, state)),
        query(
            "db.index.fulltext.queryRelationships",
            "The relationships that match a search, best first.",
            RELATIONSHIP,
        )
        .searching(|arguments, graph, state| query_text(Entity::Relationship, arguments, graph, state)),
        Definition::new("db.index.fulltext.listAvailableAnalyzers", "The analyzers for full-text indexes.")
            .gives(&[("analyzer", TEXT), ("description", TEXT), ("stopwords", TEXT.list())])
            .searching(|_, _, _| {
                let row = |it: &Analyzer| {
                    vec![it.name.into(), it.description.into(), it.stop_words.iter().copied().collect()]
                };
                Ok(ANALYZERS.iter().map(row).collect())
            }),
        Definition::new(
            "db.index.fulltext.awaitEventuallyConsistentIndexRefresh",
            "Returns at once, since a search always sees every change before it.",
        )
        .searching(|_, _, _| Ok(Table::new())),
    ]
}

fn vector_procedures() -> Vec<Procedure> {
    let query = |name, description, element| {
        Definition::new(name, description)
            .takes(&[INDEX, ("numberOfNearestNeighbours", Type::INTEGER), ("query", Type::ANY)], [])
            .gives(&[element, SCORE])
    };
    let set = |name, description, element| {
        Definition::new(name, description).takes(&[element, ("key", TEXT), ("vector", Type::ANY)], [])
    };
    vec![
        query("db.index.vector.queryNodes", "The nodes whose vectors are most like a given one, best first.", NODE)
            .searching(|arguments, graph, state| query_vector(Entity::Node, arguments, graph, state)),
        query(
            "db.index.vector.queryRelationships",
            "The relationships whose vectors are most like a given one.",
            RELATIONSHIP,
        )
        .searching(|arguments, graph, state| query_vector(Entity::Relationship, arguments, graph, state)),
        Definition::new("db.index.vector.createNodeIndex", "The older form of CREATE VECTOR INDEX.")
            .takes(
                &[
                    INDEX,
                    ("label", TEXT),
                    ("propertyKey", TEXT),
                    ("vectorDimension", Type::INTEGER),
                    ("vectorSimilarityFunction", TEXT),
                ],
                [],
            )
            .changing_schema(create_node_index),
        set("db.create.setNodeVectorProperty", "Stores a vector on a node, with 32 bits for each item.", NODE)
            .writing(|arguments, writer, state| set_vector(arguments, writer, state).map(|()| Table::new())),
        set("db.create.setRelationshipVectorProperty", "Stores a vector on a relationship, likewise.", RELATIONSHIP)
            .writing(|arguments, writer, state| set_vector(arguments, writer, state).map(|()| Table::new())),
        set("db.create.setVectorProperty", "The older form of db.create.setNodeVectorProperty.", NODE)
            .gives(&[NODE])
            .writing(|arguments, writer, state| {
                set_vector(arguments, writer, state).map(|()| vec![arguments[..1].to_vec()])
            }),
    ]
}

fn refusal(message: impl Into<String>) -> Error {
    Error::new(Code::ProcedureCallFailed, message.into())
}

fn text<'a>(value: &'a Value, name: &str) -> Result<&'a str> {
    value.as_str().filter(|text| !text.is_empty()).ok_or_else(|| refusal(format!("'{name}' must not be null or empty")))
}

/// The index that is about to be searched. A score depends on all that it holds, so all of that counts as read.
fn open<'g>(
    kind: &str,
    entity: Entity,
    name: &Value,
    graph: &'g Graph,
    state: &mut Execution,
) -> Result<&'g SearchDefinition> {
    let name = text(name, "indexName")?;
    let found = graph.catalog().search_indexes.get(name);
    let Some(index) = found.filter(|index| settings::type_name(&index.kind).eq_ignore_ascii_case(kind)) else {
        return Err(refusal(format!("There is no such {kind} schema index: {}", Quoted(name))));
    };
    if index.entity != entity {
        let (has, wanted) =
            if entity == Entity::Node { ("relationships", "nodes") } else { ("nodes", "relationships") };
        return Err(refusal(format!("The index {} is on {has}, so it cannot be queried for {wanted}", Quoted(name))));
    }
    if let Some(reads) = &mut state.reads {
        index.labels.iter().for_each(|label| reads.insert(&Read::Scan(entity, Some(label))));
        index.properties.iter().for_each(|key| reads.insert(&Read::Column(entity, Some(key))));
    }
    Ok(index)
}

fn rows(entity: Entity, hits: &[Hit], state: &mut Execution) -> Result<Table> {
    state.budget.spend_bytes(hits.len() * (size_of::<Vec<Value>>() + 2 * size_of::<Value>()))?;
    let element = |id| if entity == Entity::Node { Value::from(NodeId(id)) } else { RelationshipId(id).into() };
    Ok(hits.iter().map(|hit| vec![element(hit.id()), f64::from(hit.score()).into()]).collect())
}

fn query_text(entity: Entity, arguments: &[Value], graph: &Graph, state: &mut Execution) -> Result<Table> {
    let index = open("fulltext", entity, &arguments[0], graph, state)?;
    let search = arguments[1].as_str().ok_or_else(|| refusal("'queryString' must not be null"))?;
    let option = |name| {
        if let Value::Map(options) = &arguments[2] { options.get(name).filter(|it| !it.is_null()) } else { None }
    };
    let invalid =
        |name, expected, value| refusal(format!("The option '{name}' must be {expected}, but was {}", Excerpt(value)));
    let count = |name, default| match option(name) {
        Some(value) => value
            .as_int()
            .and_then(|it| usize::try_from(it).ok())
            .ok_or_else(|| invalid(name, "an integer of at least 0", value)),
        None => Ok(default),
    };
    let (skip, limit) = (count("skip", 0)?, count("limit", usize::MAX)?);
    let analyzer = option("analyzer").map(|name| {
        name.as_str().and_then(Analyzer::find).ok_or_else(|| invalid("analyzer", settings::KNOWN_ANALYZER, name))
    });
    let hits = search_text(index, graph, search, analyzer.transpose()?, skip.saturating_add(limit), &mut state.budget)?;
    rows(entity, hits.get(skip..).unwrap_or_default(), state)
}

fn query_vector(entity: Entity, arguments: &[Value], graph: &Graph, state: &mut Execution) -> Result<Table> {
    let index = open("vector", entity, &arguments[0], graph, state)?;
    let SearchKind::Vector(settings) = index.kind else { unreachable!("a vector index was asked for") };
    let count = arguments[1].as_int().and_then(|count| usize::try_from(count).ok()).filter(|count| *count > 0);
    let count = count.ok_or_else(|| refusal("'numberOfNearestNeighbours' must be positive"))?;
    let hits = search_vector(index, settings, graph, &arguments[2], count, &mut state.budget)?;
    rows(entity, &hits, state)
}

fn create_node_index(arguments: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let config =
        Map::from_iter([(settings::DIMENSIONS, arguments[3].clone()), (settings::SIMILARITY, arguments[4].clone())]);
    let index = SearchDefinition {
        entity: Entity::Node,
        labels: vec![text(&arguments[1], "label")?.into()],
        properties: vec![text(&arguments[2], "propertyKey")?.into()],
        kind: settings::vector(&Map::from_iter([("indexConfig", Value::from(config))]))?,
        contents: Default::default(),
    };
    let name = text(&arguments[0], "indexName")?;
    let catalog = writer.graph().catalog();
    let same =
        catalog.search_indexes.iter().find(|(_, other)| other.is_equivalent(&index)).map(|(name, _)| name.as_str());
    if let Some(existing) = same.or((catalog.has_index(name) || catalog.has_constraint(name)).then_some(name)) {
        return Err(refusal(format!("An equivalent index already exists, or the name is taken: {}", Quoted(existing))));
    }
    writer.change_catalog(|catalog| _ = catalog.search_indexes.insert(name.into(), index), &mut |units| {
        state.budget.spend(units)
    })?;
    state.counters.indexes_added += 1;
    Ok(Table::new())
}

fn set_vector(arguments: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<()> {
    let (entity, id) = match arguments[0] {
        Value::Node(id) => (Entity::Node, id.0),
        Value::Relationship(id) => (Entity::Relationship, id.0),
        _ => return Err(refusal("The element that is to get a vector must not be null")),
    };
    let vector = coordinates(&arguments[2]).and_then(|items| check(&items, Similarity::Euclidean).map(|()| items));
    let vector = vector.map_err(|cause| refusal(format!("'vector' is not a valid vector: {cause}")))?;
    state.budget.spend_bytes(vector.len() * size_of::<Value>())?;
    // The graph packs a list into 32 bits for each item if none loses by that.
    let entry = (writer.intern(text(&arguments[1], "key")?)?, vector.into_iter().map(f64::from).collect());
    state.counters.properties_set += writer.set_properties(entity, id, &[entry])?.keys_set as u64;
    Ok(())
}
