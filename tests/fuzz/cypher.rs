//! Any text is refused, or goes through the binder and through each stage of a view's compilation.
#![no_main]

use std::sync::Arc;

use retegraph_ivm::Blueprint;
use retegraph_query::ast::StatementKind;
use retegraph_query::plan::fra::Fra;
use retegraph_query::plan::gra::Column;
use retegraph_query::rows::RowOrder;
use retegraph_query::{Purpose, Schema, Signature, Type, bind_query, lower_view, parse};

/// Every name is a view with the same columns.
struct AnyView;

impl Schema for AnyView {
    fn view_columns(&self, _name: &str) -> Option<Arc<[Column]>> {
        Some(["id", "name", "n"].map(|name| Column { name: name.into(), kind: Type::ANY }).into())
    }

    fn view_order(&self, _name: &str) -> RowOrder {
        RowOrder::default()
    }

    fn procedure(&self, _name: &str) -> Option<Arc<Signature>> {
        None
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let query = match parse(text).map(|statement| statement.kind) {
        Ok(StatementKind::Query(query)) => query,
        Ok(StatementKind::CreateView(create)) => create.query,
        _ => return,
    };
    let _ = bind_query(&query, text, &AnyView, Purpose::OneShot);
    if let Ok(nra) = bind_query(&query, text, &AnyView, Purpose::View).and_then(|gra| lower_view(&gra, &AnyView, &Default::default(), retegraph_storage::Engine::Local)) {
        Blueprint::new(&Fra::flatten(&nra));
    }
});
