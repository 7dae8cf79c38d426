//! Turns the parser's list of acceptable terminals into a short phrase.

const MAX_LISTED: usize = 10;

/// Terminals that are summed up in a few words whenever the `witness` among them is acceptable.
struct Family {
    summary: &'static str,
    witness: &'static str,
    /// Separated by spaces, and without their tags.
    members: &'static str,
}

const FAMILIES: &[Family] = &[
    Family {
        summary: "an expression",
        witness: "CASE",
        members: "name function parameter string integer float ( [ { + - NOT NULL TRUE FALSE CASE EXISTS COUNT \
                  COLLECT count trim reduce all any none single shortestPath allShortestPaths",
    },
    Family {
        summary: "an operator",
        witness: "XOR",
        members: "OR XOR AND = <> != < <= > >= =~ IN IS STARTS ENDS CONTAINS :: + - || * / % ^ . [ { : &",
    },
    Family {
        summary: "a pattern",
        witness: "SHORTEST",
        members: "name ( ANY ALL SHORTEST shortestPath allShortestPaths",
    },
    Family { summary: "'INDEX'", witness: "LOOKUP", members: "RANGE BTREE TEXT POINT LOOKUP FULLTEXT VECTOR INDEX" },
    Family { summary: "a label or type name", witness: "% label", members: "name ( ! % $ $all $any" },
    Family { summary: "a relationship", witness: "< arrow", members: "< - (" },
    Family {
        summary: "a clause such as MATCH or RETURN",
        witness: "UNWIND",
        members: "MATCH OPTIONAL FROM UNWIND WITH RETURN FINISH CREATE INSERT MERGE SET REMOVE DELETE DETACH \
                  NODETACH FOREACH LOAD CALL UNION USING ORDER SKIP OFFSET LIMIT ;",
    },
];

const SYNONYMS: &[&str] = &["ASCENDING", "DESCENDING", "OFFSET", "REL", "ROW", "PATH", "GROUP", "ASSERT", "ROLES"];

/// `terminals` are quoted as in the grammar.
pub fn describe(terminals: &[String]) -> String {
    let terminals: Vec<&str> = terminals.iter().map(|terminal| terminal.trim_matches('"')).collect();
    let families: Vec<&Family> = FAMILIES.iter().filter(|family| terminals.contains(&family.witness)).collect();
    let mut choices: Vec<String> = families.iter().map(|family| family.summary.to_string()).collect();
    for terminal in terminals {
        let (key, shown) = match terminal.split_once(' ') {
            Some(("a" | "an", noun)) => (noun, terminal.to_string()),
            Some((symbol, _tag)) => (symbol, format!("'{symbol}'")),
            None => (terminal, format!("'{terminal}'")),
        };
        let summed_up = families.iter().any(|family| family.members.split(' ').any(|member| member == key));
        if !summed_up && !SYNONYMS.contains(&key) && !choices.contains(&shown) {
            choices.push(shown);
        }
    }
    if choices.len() > MAX_LISTED {
        return format!("{}, ...", choices[..MAX_LISTED].join(", "));
    }
    match choices.split_last() {
        None => "the end of the statement".to_string(),
        Some((only, [])) => only.clone(),
        Some((last, others)) => format!("{} or {last}", others.join(", ")),
    }
}
