//! A projection that reads elements which came through no leaf, such as the nodes of a path or the key of a group.
//!
//! Each distinct tuple of arguments is joined with the records of the elements in it. The expressions are then
//! evaluated on those records, in place of the graph.

use retegraph_ivm::remote::{LookupSpec, ends_of_record, reads_ends};
use retegraph_query::rows::Row;
use retegraph_storage::{Entity, NodeId, RelationshipId, Result, Value};

use super::Parts;
use super::algebra::{Key, Keyed, Rows, by_column, join, keyed, pairs};

/// Asks, for a tuple of arguments, for the record of each element in `holder`.
fn requests(tuple: &Value, holder: &Value) -> Vec<(Key, Row)> {
    let (mut requests, asking): (_, Row) = (Vec::new(), [tuple.clone()].into());
    holder.for_each_element(&mut |entity, id| {
        let element = if entity == Entity::Node { NodeId(id).into() } else { RelationshipId(id).into() };
        requests.push((Key(element), asking.clone()));
    });
    requests
}

pub fn look_up<'s>(
    parts: &Parts,
    spec: &LookupSpec,
    input: Rows<'s, u64>,
    mut leaves: Vec<Rows<'s, u64>>,
) -> Rows<'s, u64> {
    let (meter, arguments, width) = (&parts.meter, spec.arguments.clone(), spec.arguments.len());
    let rows = keyed(input, Box::new(move |row| Some(Key::of_columns(&arguments, row))));
    let tuples =
        meter.distinct(rows.clone().map(|(tuple, _)| tuple)).as_collection(|key, row| (key.clone(), row.clone()));

    let mut gathered = tuples.clone();
    if let Some(last) = leaves.pop() {
        let records = meter.table(by_column(last.concatenate(leaves), 0), 6);
        let answer = |requests: Keyed<'s, u64>| {
            let with_tuple =
                |_: &Key, asking: &Row, record: &Row| Some(asking.iter().chain(&**record).cloned().collect());
            join(meter.table(requests, width), records.clone(), with_tuple)
        };
        let mut found = answer(tuples.flat_map(|(Key(tuple), _)| requests(&tuple, &tuple)));
        if reads_ends(spec) {
            let ends = found.clone().flat_map(|row| requests(&row[0], &ends_of_record(&row[1..]).to_vec().into()));
            found = found.concat(answer(ends));
        }
        gathered = gathered.concat(found.map(|row| (Key(row[0].clone()), Row::from(&row[1..]))));
    }
    let bundle = |records: &[(&Row, _)]| {
        let records = records.iter().filter(|(record, _)| !record.is_empty());
        vec![records.map(|(record, _)| Value::from(record.to_vec())).collect()]
    };
    let bundles = meter.reduce(gathered, 8, Box::new(bundle));

    let (table, spec, evaluator) = (meter.table(rows, spec.width), spec.clone(), parts.evaluator.clone());
    let evaluate = move |_: &Key, row: &Row, records: &Row| {
        let arguments: Vec<Value> = spec.arguments.iter().map(|at| row[*at].clone()).collect();
        let results: Result<Vec<Value>> =
            evaluator.with_records(records, |cx| spec.exprs.iter().map(|expr| expr.eval(&arguments, cx)).collect());
        Some(results.map(|results| retegraph_ivm::remote::pick(&spec.outputs, row, &results)))
    };
    parts.keep_errors(pairs(table, bundles, Box::new(evaluate)))
}
