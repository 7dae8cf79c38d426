//! Follows relationships for a batch of nodes.
//!
//! The nodes lie anywhere in memory. So their links are first found for the whole batch, in short loops whose loads
//! overlap, and are read only then. If nothing needs the links, they are counted and not listed.

use std::ops::Range;

use retegraph_storage::{Direction, Entity, Lane, Result, Run};
use smallvec::SmallVec;

use super::batch::Batch;
use super::expr::Rows;
use super::flow::{Flow, Onward};
use super::kernels::links_before;
use super::step::{Expand, Hop};
use super::vector::{NONE, Vector};

/// A node can have a lane for every type.
const MAX_RUNS: usize = 1 << 18;

/// A run, and a neighbour to leave out: an undirected hop takes a self-loop once, on the way out.
#[derive(Clone, Copy)]
struct Links<'a> {
    run: Run<'a>,
    except: u32,
}

/// The links that one hop can take from each row.
struct Reach<'a> {
    links: Vec<Links<'a>>,
    /// By row. Rows that follow each other from one node have the same.
    spans: Vec<Range<u32>>,
}

#[inline]
fn neighbour(word: u64) -> u32 {
    (word >> 32) as u32
}

impl<'a> Links<'a> {
    /// Calls `visit` with each relationship to a node. A later call must ask for no lower node.
    #[inline]
    fn advance_to(&mut self, node: u32, mut visit: impl FnMut(u32)) {
        if node == self.except {
            return;
        }
        if let Run::Slice(words) = &mut self.run {
            *words = &words[links_before(words, node)..];
            return words.iter().take_while(|word| neighbour(**word) == node).for_each(|word| visit(*word as u32));
        }
        self.run.visit_from(u64::from(node) << 32, |word| {
            let leads_there = neighbour(word) == node;
            if leads_there {
                visit(word as u32);
            }
            leads_there
        });
    }

    #[inline]
    fn count(self) -> usize {
        let mut count = self.run.len();
        if self.except != NONE {
            Self { except: NONE, ..self }.advance_to(self.except, |_| count -= 1);
        }
        count
    }

    /// Calls `visit` with the words, a piece at a time, until that returns false.
    #[inline]
    fn try_pieces(self, mut visit: impl FnMut(&'a [u64]) -> Result<bool>) -> Result<()> {
        match self.run {
            Run::Slice(words) => visit(words).map(drop),
            Run::Tree(tree) => {
                let mut leaves = tree.entries();
                while let Some(words) = leaves.next_leaf()
                    && visit(words)?
                {}
                Ok(())
            }
        }
    }
}

impl<'a> Reach<'a> {
    #[inline]
    fn of(&self, row: usize) -> &[Links<'a>] {
        &self.links[self.spans[row].start as usize..self.spans[row].end as usize]
    }

    #[inline]
    fn degree(&self, row: usize) -> usize {
        self.of(row).iter().map(|links| links.run.len()).sum()
    }

    /// How many links each row has.
    fn counts(&self) -> Vec<i64> {
        (0..self.spans.len()).map(|row| self.of(row).iter().map(|links| links.count() as i64).sum()).collect()
    }

    /// How many lead to the row's target. Targets often come from a sorted run, and the search then goes on from the last.
    fn counts_to(&self, targets: &[u32]) -> Vec<i64> {
        let mut cursors: Vec<Links> = Vec::new();
        let count = |row: usize| {
            if row == 0 || self.spans[row] != self.spans[row - 1] || targets[row] < targets[row - 1] {
                cursors.clear();
                cursors.extend(self.of(row));
            }
            let mut count = 0;
            cursors.iter_mut().for_each(|cursor| cursor.advance_to(targets[row], |_| count += 1));
            count
        };
        (0..targets.len()).map(count).collect()
    }
}

/// The matches that have been found and not yet passed on.
struct Found<'r, 'f, 's, 'o> {
    flow: &'r mut Flow<'f>,
    onward: &'r mut Onward<'s, 'o>,
    expand: &'r Expand,
    batch: &'r Batch,
    rows: Vec<u32>,
    nodes: Vec<u32>,
    /// By hop.
    relationships: Vec<Vec<u32>>,
}

impl<'a> Flow<'a> {
    pub fn expand(&mut self, expand: &Expand, batch: &mut Batch, onward: &mut Onward) -> Result<()> {
        let reaches: Vec<Reach> = expand.hops.iter().map(|hop| self.reach(hop, batch)).collect::<Result<_>>()?;
        let targets =
            expand.into.then(|| self.column(expand.to, Rows::all(batch)).ids(Entity::Node, batch.len).into_owned());
        let is_needed = |var| onward.kept.contains(&var);
        if let ([reach], [hop]) = (&reaches[..], &expand.hops[..])
            && !is_needed(hop.relationship)
            && (expand.into || !is_needed(expand.to))
        {
            let counts = targets.map_or_else(|| reach.counts(), |targets| reach.counts_to(&targets));
            return onward.send(self, std::mem::take(batch).times(counts, onward.kept));
        }
        let relationships = vec![Vec::new(); reaches.len()];
        let mut found = Found { flow: self, onward, expand, batch, rows: Vec::new(), nodes: Vec::new(), relationships };
        match (&reaches[..], targets) {
            ([reach], None) => (0..batch.len).try_for_each(|row| found.list(row, reach.of(row)))?,
            ([reach], Some(targets)) => {
                (0..batch.len).try_for_each(|row| found.list_to(row, reach.of(row), targets[row]))?
            }
            _ => found.intersect(&reaches)?,
        }
        found.send()
    }

    fn reach(&mut self, hop: &Hop, batch: &Batch) -> Result<Reach<'a>> {
        let (graph, column) = (self.graph, self.column(hop.from, Rows::all(batch)));
        let nodes = column.ids(Entity::Node, batch.len);
        let mut distinct = nodes.to_vec();
        distinct.dedup();
        let mut reach = Reach { links: Vec::with_capacity(batch.len), spans: Vec::with_capacity(batch.len) };
        let is_undirected = hop.directions.len() > 1;
        for (adjacency, together) in graph.adjacencies(&distinct).into_iter().zip(nodes.chunk_by(u32::eq)) {
            if reach.links.len() > MAX_RUNS {
                return Err(self.too_wide());
            }
            let (node, start) = (together[0], reach.links.len() as u32);
            let mut add = |lane: Lane, run: Run<'a>| {
                let except = if is_undirected && lane.direction() == Direction::Incoming { node } else { NONE };
                reach.links.push(Links { run, except });
            };
            match &hop.lanes {
                Some(lanes) => lanes.iter().for_each(|lane| add(*lane, adjacency.run(*lane))),
                None => adjacency.for_each_run(|lane, run| {
                    if hop.directions.contains(&lane.direction()) {
                        add(lane, run);
                    }
                }),
            }
            reach.spans.resize(reach.spans.len() + together.len(), start..reach.links.len() as u32);
        }
        Ok(reach)
    }
}

impl Found<'_, '_, '_, '_> {
    #[inline]
    fn send_if_full(&mut self) -> Result<()> {
        if self.rows.len() >= self.flow.shared.tuning.batch_rows { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<()> {
        let kept = self.onward.kept;
        let mut batch = self.batch.take(&self.rows, kept);
        let nodes = (!self.expand.into).then_some((self.expand.to, Entity::Node, &mut self.nodes));
        let hops = self.expand.hops.iter().zip(&mut self.relationships);
        for (var, entity, ids) in hops.map(|(hop, ids)| (hop.relationship, Entity::Relationship, ids)).chain(nodes) {
            batch.columns.extend(kept.contains(&var).then(|| (var, Vector::Elements(entity, ids.clone()))));
            ids.clear();
        }
        self.rows.clear();
        self.onward.send(self.flow, batch)
    }

    #[inline]
    fn list(&mut self, row: usize, all_links: &[Links]) -> Result<()> {
        for links in all_links {
            links.try_pieces(|words| {
                if self.flow.is_settled(self.batch, row) {
                    return Ok(false);
                }
                if links.except == NONE {
                    self.nodes.extend(words.iter().map(|word| neighbour(*word)));
                    self.relationships[0].extend(words.iter().map(|word| *word as u32));
                } else {
                    for word in words.iter().filter(|word| neighbour(**word) != links.except) {
                        self.nodes.push(neighbour(*word));
                        self.relationships[0].push(*word as u32);
                    }
                }
                self.rows.resize(self.nodes.len(), row as u32);
                self.send_if_full().map(|()| true)
            })?;
        }
        Ok(())
    }

    fn list_to(&mut self, row: usize, all_links: &[Links], target: u32) -> Result<()> {
        for mut links in all_links.iter().copied() {
            links.advance_to(target, |relationship| self.relationships[0].push(relationship));
        }
        self.rows.resize(self.relationships[0].len(), row as u32);
        self.send_if_full()
    }

    /// For each row, walks the links of the hop that has the fewest, and looks for their neighbours in the other hops.
    fn intersect(&mut self, reaches: &[Reach]) -> Result<()> {
        // The links of the other hops, each with its hop. Each has moved on to the last neighbour.
        let mut cursors: Vec<(usize, Links)> = Vec::new();
        let mut choices: Vec<SmallVec<[u32; 4]>> = vec![SmallVec::new(); reaches.len()];
        for row in 0..self.batch.len {
            let degrees = reaches.iter().enumerate().map(|(hop, reach)| (reach.degree(row), hop));
            let Some((1.., walked)) = degrees.min() else { continue };
            for links in reaches[walked].of(row) {
                cursors.clear();
                for hop in (0..reaches.len()).filter(|hop| *hop != walked) {
                    cursors.extend(reaches[hop].of(row).iter().map(|links| (hop, *links)));
                }
                links.try_pieces(|words| {
                    self.flow.cx.spend(words.len() / 4)?;
                    for &word in words.iter().filter(|word| neighbour(**word) != links.except) {
                        let mut has_any = false;
                        for (hop, cursor) in &mut cursors {
                            cursor.advance_to(neighbour(word), |relationship| {
                                choices[*hop].push(relationship);
                                has_any = true;
                            });
                        }
                        if has_any {
                            choices[walked].push(word as u32);
                            self.combine(row, neighbour(word), &choices)?;
                            choices.iter_mut().for_each(SmallVec::clear);
                        }
                    }
                    Ok(!self.flow.is_settled(self.batch, row))
                })?;
            }
        }
        Ok(())
    }

    /// Adds a match for each way to choose one relationship for every hop.
    fn combine(&mut self, row: usize, node: u32, choices: &[SmallVec<[u32; 4]>]) -> Result<()> {
        for mut number in 0..choices.iter().fold(1_usize, |ways, own| ways.saturating_mul(own.len())) {
            for (own, chosen) in choices.iter().zip(&mut self.relationships) {
                chosen.push(own[number % own.len()]);
                number /= own.len();
            }
            self.rows.push(row as u32);
            self.nodes.push(node);
            self.send_if_full()?;
        }
        Ok(())
    }
}
