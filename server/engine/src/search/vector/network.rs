//! An HNSW network of vectors of one size, in which a search walks towards its neighbours.
//!
//! How broad the walk must be depends on the data. So the network is tuned as it grows: vectors that it has not seen yet
//! are searched for, with ever broader walks, until nearly all their true neighbours are found.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use retegraph_query::exec::Budget;
use retegraph_storage::{CORES, Code, Error, Result, Similarity, VectorSettings};
use usearch::{Index, IndexOptions, MetricKind, ScalarKind};

use super::vectors::Vectors;

pub const SAMPLES: usize = 64;
const SAMPLE_NEIGHBOURS: usize = 10;
const WANTED_RECALL: f64 = 0.975;
const MIN_BREADTH: usize = 24;
/// A walk compares about so many vectors for each unit of its breadth. Beyond all of them, a scan is quicker.
const VISITS_PER_BREADTH: usize = 12;
const FIRST_TUNING: usize = 1024;
/// What the tables take for each vector that they have room for.
const SLOT_BYTES: usize = 64;

pub struct Network {
    index: Index,
    settings: VectorSettings,
    /// Present if it keeps bytes: what the items of a vector of length 1 are multiplied with.
    scale: Option<f32>,
    /// The index has scratch space for so many walks at once.
    walkers: Vec<Mutex<()>>,
    next_walker: AtomicUsize,
    tuning: Tuning,
    added_since_tuning: usize,
    greatest_size: usize,
    is_damaged: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Tuning {
    /// `None` if no walk is both good enough and quicker than a scan.
    breadth: Option<usize>,
    size: usize,
}

enum Encoded {
    Bytes(Vec<i8>),
    Floats(Vec<f32>),
}

fn failure(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::Internal, format!("A vector index has failed: {cause}"))
}

/// The vector at length 1.
fn direction(vector: &[f32]) -> Vec<f32> {
    let factor = vector.iter().map(|item| f64::from(*item).powi(2)).sum::<f64>().sqrt().recip();
    vector.iter().map(|item| (f64::from(*item) * factor) as f32).collect()
}

impl Network {
    /// `samples` are some of the vectors that it is to have.
    pub fn new(
        dimensions: usize,
        settings: VectorSettings,
        samples: impl Iterator<Item = impl AsRef<[f32]>>,
    ) -> Result<Self> {
        let greatest = samples
            .flat_map(|sample| direction(sample.as_ref()))
            .fold(0.0, |greatest: f32, item| greatest.max(item.abs()));
        let scale = (settings.similarity == Similarity::Cosine && settings.is_quantized).then(|| 127.0 / greatest);
        // Among vectors of one length, the distance has the order of the cosine, and takes a third of the time.
        let (metric, quantization) = (MetricKind::L2sq, if scale.is_some() { ScalarKind::I8 } else { ScalarKind::F32 });
        let (connectivity, expansion_add) = (settings.links.max(2).into(), settings.candidates.into());
        // A walk is as broad as the number of results that it is asked for.
        let options = IndexOptions {
            dimensions,
            metric,
            quantization,
            connectivity,
            expansion_add,
            expansion_search: 1,
            multi: false,
        };
        Ok(Self {
            index: Index::new(&options).map_err(failure)?,
            settings,
            scale,
            walkers: (0..*CORES).map(|_| Mutex::new(())).collect(),
            next_walker: AtomicUsize::new(0),
            tuning: Tuning::default(),
            added_since_tuning: 0,
            greatest_size: 0,
            is_damaged: false,
        })
    }

    fn encode(&self, vector: &[f32]) -> Encoded {
        match (self.settings.similarity, self.scale) {
            (_, Some(scale)) => Encoded::Bytes(
                direction(vector).iter().map(|item| (item * scale + 0.5f32.copysign(*item)) as i8).collect(),
            ),
            (Similarity::Cosine, None) => Encoded::Floats(direction(vector)),
            // The squares of greater ones would overflow.
            (Similarity::Euclidean, None) => {
                Encoded::Floats(vector.iter().map(|item| item.clamp(-1e17, 1e17)).collect())
            }
        }
    }

    pub fn contains(&self, id: u32) -> bool {
        self.index.contains(id.into())
    }

    pub fn bytes_of_next_growth(&self) -> usize {
        let capacity = self.index.capacity();
        if self.index.size() + SAMPLES >= capacity { 2 * capacity * SLOT_BYTES } else { 0 }
    }

    pub fn add(&mut self, id: u32, vector: &[f32]) -> Result<()> {
        let size = self.index.size();
        if size >= self.index.capacity() {
            self.index.reserve_capacity_and_threads(FIRST_TUNING.max(2 * size), self.walkers.len()).map_err(failure)?;
        }
        let added = match self.encode(vector) {
            Encoded::Bytes(items) => self.index.add(id.into(), &items),
            Encoded::Floats(items) => self.index.add(id.into(), &items),
        };
        self.is_damaged |= added.is_err();
        self.added_since_tuning += 1;
        self.greatest_size = self.greatest_size.max(size + 1);
        added.map_err(failure)
    }

    /// The vector stays as a way to others, until a new one takes its place.
    pub fn remove(&mut self, id: u32) {
        self.is_damaged |= self.index.remove(id.into()).is_err();
    }

    /// Whether it is better built anew.
    pub fn is_worn(&self) -> bool {
        self.is_damaged || 3 * self.index.size() < self.greatest_size
    }

    pub fn needs_tuning(&self) -> bool {
        self.added_since_tuning >= FIRST_TUNING.max(self.tuning.size / 2)
    }

    pub fn set_tuning(&mut self, tuning: Tuning) {
        (self.tuning, self.added_since_tuning) = (tuning, 0);
    }

    /// `linked` are the ids in the network, and `samples` are others.
    pub fn tune(&self, vectors: &Vectors, linked: &[u32], samples: &[u32], budget: &mut Budget) -> Result<Tuning> {
        let mut trials = Vec::new();
        for query in samples.iter().filter_map(|id| vectors.get(*id)) {
            let truth = vectors.nearest(&query, linked, SAMPLE_NEIGHBOURS, budget)?;
            trials.push((query, truth.last().map_or(0.0, |hit| hit.score())));
        }
        let (size, mut breadth) = (self.index.size(), MIN_BREADTH);
        while breadth * VISITS_PER_BREADTH < size {
            let mut found = 0;
            for (query, least_score) in &trials {
                budget.check()?;
                let candidates = self.walk(query, breadth, SAMPLE_NEIGHBOURS, &[])?;
                let hits = vectors.nearest(query, &candidates, SAMPLE_NEIGHBOURS, budget)?;
                found += hits.iter().filter(|hit| hit.score() >= *least_score).count();
            }
            if found as f64 >= WANTED_RECALL * (trials.len() * SAMPLE_NEIGHBOURS) as f64 {
                return Ok(Tuning { breadth: Some(breadth), size });
            }
            breadth += breadth / 3;
        }
        Ok(Tuning { breadth: None, size })
    }

    /// Ids among which the `count` nearest are likely to be, without the ascending `excluded`. `None` asks for a scan.
    pub fn candidates(&self, query: &[f32], count: usize, excluded: &[u32]) -> Result<Option<Vec<u32>>> {
        let size = self.index.size();
        let Some(tuned) = self.tuning.breadth.filter(|_| count < size && excluded.len() < size) else {
            return Ok(None);
        };
        let growth =
            (size as f64 / self.tuning.size as f64).max(1.0) * (count as f64 / SAMPLE_NEIGHBOURS as f64).max(1.0);
        let useless = excluded.iter().filter(|id| self.contains(**id)).count();
        let breadth = ((tuned as f64 * growth.sqrt()) as usize).max(2 * count) + useless;
        if breadth * VISITS_PER_BREADTH >= size {
            return Ok(None);
        }
        Ok(Some(self.walk(query, breadth, count, excluded)?).filter(|candidates| candidates.len() >= count))
    }

    /// It gives more than `count`, since the order by bytes is not quite the true one.
    fn walk(&self, query: &[f32], breadth: usize, count: usize, excluded: &[u32]) -> Result<Vec<u32>> {
        let query = self.encode(query);
        let next = || self.walkers[self.next_walker.fetch_add(1, Relaxed) % self.walkers.len()].lock();
        let _walker = self.walkers.iter().find_map(Mutex::try_lock).unwrap_or_else(next);
        let found = match query {
            Encoded::Bytes(items) => self.index.search(&items, breadth),
            Encoded::Floats(items) => self.index.search(&items, breadth),
        };
        let ids = found.map_err(failure)?.keys.into_iter().map(|key| key as u32);
        Ok(ids.filter(|id| excluded.binary_search(id).is_err()).take((2 * count).max(breadth / 4)).collect())
    }
}
