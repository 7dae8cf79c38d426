//! Lists and maps. Each knows its depth and its size with shared parts counted in full, so that a value
//! too deep to walk or too large to send can be refused in O(1) when a query builds it.
//!
//! A collected list often stands in each of many rows. So a large list or map keeps its hash, and is walked for it once.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Deref;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};

use serde::{Deserialize, Serialize};

use super::compare::is_integer;
use crate::{Error, Result, Text, Value};

const UNGUARDED_BYTES: usize = 1 << 20;
static ADMIT_ALLOCATION: OnceLock<fn(usize) -> Result<()>> = OnceLock::new();

const MAX_REHASHED_ITEMS: usize = 8;
const MAX_REHASHED_BYTES: usize = 1024;

#[derive(Clone, Copy)]
struct Extent {
    depth: u32,
    is_canonical: bool,
    bytes: usize,
}

impl Extent {
    #[inline]
    fn of(value: &Value) -> Self {
        let payload = match value {
            Value::List(list) => return list.0.extent,
            Value::Map(map) => return map.0.extent,
            Value::String(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            Value::Path(path) => 8 * path.nodes.len(),
            _ => 0,
        };
        Self { depth: 0, is_canonical: value.is_canonical(), bytes: size_of::<Value>() + payload }
    }

    fn around(items: impl Iterator<Item = Self>) -> Self {
        items.fold(Self { depth: 1, is_canonical: true, bytes: size_of::<Value>() }, |all, item| Self {
            depth: all.depth.max(item.depth + 1),
            is_canonical: all.is_canonical && item.is_canonical,
            bytes: all.bytes.saturating_add(item.bytes),
        })
    }
}

impl Value {
    pub const MAX_DEPTH: u32 = 256;
    pub const MAX_BYTES: usize = 1 << 30;

    /// An estimate of the value's size when written out in full.
    #[inline]
    pub fn size_in_bytes(&self) -> usize {
        Extent::of(self).bytes
    }

    #[inline]
    pub fn is_canonical(&self) -> bool {
        match self {
            Self::Float(float) => !is_integer(*float),
            Self::List(list) => list.0.extent.is_canonical,
            Self::Map(map) => map.0.extent.is_canonical,
            _ => true,
        }
    }

    /// The address of a list or map that has more than one owner.
    pub(super) fn address_if_shared(&self) -> Option<usize> {
        match self {
            Self::List(List(items)) if Arc::strong_count(items) > 1 => Some(Arc::as_ptr(items).addr()),
            Self::Map(Map(entries)) if Arc::strong_count(entries) > 1 => Some(Arc::as_ptr(entries).addr()),
            _ => None,
        }
    }

    /// Bounds what one value may allocate, for the whole process. A budget that is checked between rows cannot stop
    /// a single allocation.
    pub fn guard_allocations(admit: fn(usize) -> Result<()>) {
        ADMIT_ALLOCATION.get_or_init(|| admit);
    }

    /// Tells the guard that this thread builds no further value for now, by asking it for no bytes.
    #[doc(hidden)]
    pub fn finish_allocations() {
        if let Some(admit) = ADMIT_ALLOCATION.get() {
            let _ = admit(0);
        }
    }

    /// Refuses to build a string or list of `bytes` bytes if that is too large.
    pub fn check_size(bytes: usize) -> Result<()> {
        if bytes <= UNGUARDED_BYTES {
            return Ok(());
        }
        Self::check_extent(bytes)?;
        ADMIT_ALLOCATION.get().map_or(Ok(()), |admit| admit(bytes))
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
    /// Zero until it is first needed.
    digest: AtomicU32,
}

impl<T> Items<T> {
    fn new(items: Vec<T>, extent: Extent) -> Arc<Self> {
        Value::count_walk(size_of_val(items.as_slice()));
        Arc::new(Self { items: items.into(), extent, digest: AtomicU32::new(0) })
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Vec<Value>", into = "Vec<Value>")]
pub struct List(Arc<Items<Value>>);

impl List {
    pub(super) fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

impl From<Vec<Value>> for List {
    fn from(items: Vec<Value>) -> Self {
        let extent = Extent::around(items.iter().map(Extent::of));
        Self(Items::new(items, extent))
    }
}

impl<T: Hash> Items<T> {
    /// The hash of items that are many or large.
    fn digest(&self) -> Option<u32> {
        static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        let Self { items, extent, digest } = self;
        (items.len() > MAX_REHASHED_ITEMS || extent.bytes > MAX_REHASHED_BYTES).then(|| {
            if digest.load(Ordering::Relaxed) == 0 {
                Value::count_walk(extent.bytes);
                digest.store(HASHER.hash_one(items) as u32 | 1, Ordering::Relaxed);
            }
            digest.load(Ordering::Relaxed)
        })
    }

    fn hash(&self, state: &mut impl Hasher) {
        match self.digest() {
            Some(digest) => state.write_u32(digest),
            None => {
                Value::count_walk(self.extent.bytes);
                self.items.hash(state);
            }
        }
    }
}

impl List {
    pub(super) fn digest(&self) -> Option<u32> {
        self.0.digest()
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn hash_items(&self, state: &mut impl Hasher) {
        Items::hash(&self.0, state);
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
    pub(super) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn hash_entries(&self, state: &mut impl Hasher) {
        Items::hash(&self.0, state);
    }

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
        Self(Items::new(entries, extent))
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
