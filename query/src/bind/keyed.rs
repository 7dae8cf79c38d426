//! The key with which a view that has parameters is read.

use retegraph_storage::{Code, Quoted, Result, Text};
use retegraph_syntax::ast;

use super::Binder;
use crate::Type;
use crate::plan::expr::Listed;
use crate::plan::gra::KeyedRead;

/// A miss runs the view's query inside that of its reader, by recursion.
const MAX_DEPTH: usize = 8;

impl Binder<'_> {
    /// `None` for a view without parameters.
    pub(super) fn keyed_read(&mut self, view: &ast::Name, key: Option<&ast::Expr>) -> Result<Option<Box<KeyedRead>>> {
        let name = Quoted(&view.text);
        let no_key = ast::Expr { kind: ast::ExprKind::Map(Vec::new()), span: view.span };
        let (query, key) = match (self.schema.keyed_query(&view.text), key) {
            (None, None) => return Ok(None),
            // A view that is recomputed on each read is one with no key kept.
            (Some(query), None) if query.parameters.is_empty() => (query, &no_key),
            (Some(query), Some(key)) if !query.parameters.is_empty() => (query, key),
            (_, Some(key)) => {
                return Err(self.error(key.span, format!("The view {name} has no parameters, so it takes no key")));
            }
            (Some(query), None) => {
                let entries = Listed(query.parameters.iter().map(|it| format!("{}: …", Quoted(it))), ", ");
                let message =
                    format!("The view {name} has parameters. Give it their values, as in {name}({{{entries}}})");
                return Err(self.error_with_code(Code::ParameterMissing, view.span, message));
            }
        };
        if query.keyed_depth >= MAX_DEPTH {
            let message = format!("At most {MAX_DEPTH} views with parameters can read one another in a chain");
            return Err(self.error_with_code(Code::SemanticError, view.span, message));
        }
        let (map, kind) = self.expr(key)?;
        self.check_type(kind, Type::MAP, key.span)?;
        if let ast::ExprKind::Map(given) = &key.kind
            && let Some(missing) =
                query.parameters.iter().find(|name| given.iter().all(|entry| entry.0 != name.as_str()))
        {
            let message = format!("The key of the view {name} lacks the parameter {}", Quoted(missing));
            return Err(self.error_with_code(Code::ParameterMissing, key.span, message));
        }
        self.keyed_depth = self.keyed_depth.max(query.keyed_depth + 1);
        self.needs_deferring |= query.needs_deferring;
        self.views.extend(query.views.iter().cloned());
        let is_table = |source: &&Text| self.schema.keyed_query(source).is_none();
        let tables = query.views.iter().filter(is_table).cloned().collect();
        Ok(Some(Box::new(KeyedRead { key: map, query, tables })))
    }
}
