//! The map of a reply, built an entry at a time.

use std::collections::HashMap;

#[derive(Default)]
pub(crate) struct Metadata(pub HashMap<String, bolt_proto::Value>);

impl Metadata {
    pub fn with(mut self, key: &str, value: impl Into<bolt_proto::Value>) -> Self {
        self.0.insert(key.into(), value.into());
        self
    }

    pub fn with_some(self, key: &str, value: Option<impl Into<bolt_proto::Value>>) -> Self {
        match value {
            Some(value) => self.with(key, value),
            None => self,
        }
    }
}

impl From<Metadata> for bolt_proto::Value {
    fn from(metadata: Metadata) -> Self {
        bolt_proto::Value::Map(metadata.0)
    }
}
