//! The four kinds of join. With `M` for the left rows that have a partner, the semijoin is `M`, the antijoin `L − M`,
//! and the outer join adds the latter to the pairs.

use std::rc::Rc;

use retegraph_ivm::remote::JoinSpec;
use retegraph_query::plan::gra::JoinKind;
use retegraph_query::rows::Row;

use super::Parts;
use super::algebra::{self, Key, Rows, keyed, pairs};

pub fn join<'s>(parts: &Parts, spec: &JoinSpec, left: Rows<'s, u64>, right: Rows<'s, u64>) -> Rows<'s, u64> {
    let (spec, meter) = (Rc::new(spec.clone()), &parts.meter);
    let by_key = |side: usize, rows: &Rows<'s, u64>| {
        let spec = spec.clone();
        keyed(rows.clone(), Box::new(move |row| spec.key(side, row).map(|key| Key::of(&key))))
    };
    let left_table = meter.table(by_key(0, &left), spec.widths[0]);
    let needs_right_rows = spec.gives_pairs() || !spec.condition.is_empty();
    let right_table = needs_right_rows.then(|| meter.table(by_key(1, &right), spec.widths[1]));
    let partners = |output: fn(&JoinSpec, &Row, &Row) -> Row| {
        let (spec, evaluator) = (spec.clone(), parts.evaluator.clone());
        let pair = move |_: &Key, left: &Row, right: &Row| {
            let passes = evaluator.with_records(&[], |cx| spec.passes(left, right, cx));
            passes.map(|passes| passes.then(|| output(&spec, left, right))).transpose()
        };
        right_table.clone().map(|right| parts.keep_errors(pairs(left_table.clone(), right, Box::new(pair))))
    };
    let joined = spec.gives_pairs().then(|| partners(|spec, left, right| spec.output(left, right))).flatten();
    if let (JoinKind::Inner, Some(joined)) = (spec.kind, &joined) {
        return joined.clone();
    }
    let (table, keys) = match (!spec.condition.is_empty()).then(|| partners(|_, left, _| left.clone())).flatten() {
        None => (left_table.clone(), by_key(1, &right).map(|(key, _)| key)),
        Some(matched) => {
            let by_whole_row = keyed(left.clone(), Box::new(|row| Some(Key::of(row))));
            (meter.table(by_whole_row, 2 * spec.widths[0]), matched.map(|row| Key::of(&row)))
        }
    };
    let matched = algebra::join(table, meter.distinct(keys), |_, row, _| Some(row.clone()));
    let alone = if spec.kind == JoinKind::Semi { matched } else { matched.negate().concat(left) };
    alone.consolidate_stream().map(move |row| spec.output(&row, &[])).concatenate(joined)
}
