//! Lists and maps. Each knows its depth and its size with shared parts counted in full, so that a value
//! too deep to walk or too large to send can be refused in O(1) when a query builds it.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde::{Deserialize, Serialize};

use crate::{Code, Error, Result, Text, Value};

static ALLOCATION_LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

#[derive(Clone, Copy)]
struct Extent {
    depth: u32,
    bytes: usize,
}

impl Extent {
    fn of(value: &Value) -> Self {
        let payload = match value {
            Value::List(list) => return list.0.extent,
            Value::Map(map) => return map.0.extent,
            Value::String(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Path(path) => 8 * path.nodes.len(),
            _ => 0,
        };
        Self { depth: 0, bytes: size_of::<Value>() + payload }
    }

    fn around(items: impl Iterator<Item = Self>) -> Self {
        items.fold(Self { depth: 1, bytes: size_of::<Value>() }, |all, item| Self {
            depth: all.depth.max(item.depth + 1),
            bytes: all.bytes.saturating_add(item.bytes),
        })
    }
}

impl Value {
    pub const MAX_DEPTH: u32 = 256;
    pub const MAX_BYTES: usize = 1 << 30;

    /// An estimate of the value's size when written out in full.
    pub fn size_in_bytes(&self) -> usize {
        Extent::of(self).bytes
    }

    /// Bounds what one value may allocate, for the whole process. A budget that is checked between rows cannot stop
    /// a single allocation.
    pub fn limit_allocations(bytes: usize) {
        ALLOCATION_LIMIT.store(bytes, Ordering::Relaxed);
    }

    /// Refuses to build a string or list of `bytes` bytes if that is too large.
    pub fn check_size(bytes: usize) -> Result<()> {
        Self::check_extent(bytes)?;
        if bytes > ALLOCATION_LIMIT.load(Ordering::Relaxed) {
            let message =
                format!("The statement needs more memory than the limit allows: a value of {} MiB", bytes >> 20);
            return Err(Error::new(Code::OutOfMemory, message));
        }
        Ok(())
    }

    fn check_extent(bytes: usize) -> Result<()> {
        if bytes > Self::MAX_BYTES {
            return Err(Error::argument("The value is too large: a string, list or map may take at most 1 GiB"));
        }
        Ok(())
    }

    /// The value itself, if it is within the limits on depth and size.
    pub fn within_limits(self) -> Result<Self> {
        let extent = Extent::of(&self);
        if extent.depth > Self::MAX_DEPTH {
            let message = format!("The value is too deep: lists and maps may nest {} levels", Self::MAX_DEPTH);
            return Err(Error::argument(message));
        }
        Self::check_extent(extent.bytes).map(|()| self)
    }
}

struct Items<T> {
    items: Box<[T]>,
    extent: Extent,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<Value>", into = "Vec<Value>")]
pub struct List(Arc<Items<Value>>);

impl From<Vec<Value>> for List {
    fn from(items: Vec<Value>) -> Self {
        let extent = Extent::around(items.iter().map(Extent::of));
        Self(Arc::new(Items { items: items.into(), extent }))
    }
}

impl From<List> for Vec<Value> {
    fn from(list: List) -> Self {
        list.to_vec()
    }
}

impl Deref for List {
    type Target = [Value];

    fn deref(&self) -> &[Value] {
        &self.0.items
    }
}

impl fmt::Debug for List {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.items.fmt(f)
    }
}

/// Entries are sorted by key. When built from entries that repeat a key, the last one wins.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<(Text, Value)>", into = "Vec<(Text, Value)>")]
pub struct Map(Arc<Items<(Text, Value)>>);

impl Map {
    pub fn get(&self, key: &str) -> Option<&Value> {
        let position = self.binary_search_by(|(candidate, _)| candidate.as_str().cmp(key)).ok()?;
        Some(&self[position].1)
    }
}

impl Default for Map {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl From<Vec<(Text, Value)>> for Map {
    fn from(mut entries: Vec<(Text, Value)>) -> Self {
        entries.reverse();
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        entries.dedup_by(|a, b| a.0 == b.0);
        let extent = Extent::around(entries.iter().map(|(key, value)| {
            let extent = Extent::of(value);
            Extent { bytes: extent.bytes.saturating_add(key.len()), ..extent }
        }));
        Self(Arc::new(Items { items: entries.into(), extent }))
    }
}

impl From<Map> for Vec<(Text, Value)> {
    fn from(map: Map) -> Self {
        map.to_vec()
    }
}

impl<K: Into<Text>, V: Into<Value>> FromIterator<(K, V)> for Map {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        entries.into_iter().map(|(key, value)| (key.into(), value.into())).collect::<Vec<_>>().into()
    }
}

impl Deref for Map {
    type Target = [(Text, Value)];

    fn deref(&self) -> &Self::Target {
        &self.0.items
    }
}

impl fmt::Debug for Map {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.items.fmt(f)
    }
}
