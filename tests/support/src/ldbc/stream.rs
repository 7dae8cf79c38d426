//! SNB's update streams, as parameters for the statements in `tests/ldbc/snb-updates.cypher`.

use std::path::Path;

use retegraph_engine::{Map, Value};

use super::load::{integer, read, string, strings};

/// The fields of each kind of line.
const FIELDS: [&str; 8] = [
    "personId firstName lastName gender birthday creationDate locationIP browserUsed cityId languages emails tagIds \
     studyAt workAt",
    "personId postId creationDate",
    "personId commentId creationDate",
    "forumId title creationDate moderatorId tagIds",
    "forumId personId joinDate",
    "postId imageFile creationDate locationIP browserUsed language content length authorId forumId countryId tagIds",
    "commentId creationDate locationIP browserUsed content length authorId countryId replyToPostId replyToCommentId \
     tagIds",
    "person1Id person2Id creationDate",
];

pub struct Insert {
    time: i64,
    /// The position of its statement.
    pub kind: usize,
    pub parameters: Map,
    /// How many relationships it must create.
    pub relationships: u64,
}

fn value(name: &str, field: &str) -> Value {
    let items = field.split_terminator(';');
    match name {
        "tagIds" => items.map(integer).collect(),
        "studyAt" | "workAt" => items.map(|pair| pair.split(',').map(integer).collect::<Value>()).collect(),
        "languages" | "emails" => strings(field),
        "birthday" | "length" => integer(field),
        _ if name.ends_with("Id") || name.ends_with("Date") => integer(field),
        _ => string(field),
    }
}

fn insert(line: &str) -> Insert {
    let fields: Vec<&str> = line.split('|').collect();
    let kind = fields[2].parse::<usize>().expect("a kind") - 1;
    let named = FIELDS[kind].split(' ').zip(&fields[3..]);
    let parameters: Map = named.map(|(name, field)| (name, value(name, field))).collect();
    let lists = ["tagIds", "studyAt", "workAt"].iter().filter_map(|name| parameters.get(name)?.as_list());
    let relationships = [1, 1, 1, 1, 1, 3, 3, 1][kind] + lists.flatten().count() as u64;
    Insert { time: fields[0].parse().expect("a time"), kind, parameters, relationships }
}

/// In the order in which they apply.
pub fn inserts(snb: &Path) -> Vec<Insert> {
    let files = ["person", "forum"].map(|name| read(&snb.join(format!("update_streams/updateStream_0_0_{name}.csv"))));
    let mut inserts: Vec<Insert> = files.iter().flat_map(|text| text.lines()).map(insert).collect();
    inserts.sort_by_key(|insert| insert.time);
    inserts
}
