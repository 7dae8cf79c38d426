//! Follows relationships for a batch of nodes. If nothing needs the links, they are counted and not listed.

use retegraph_storage::{Entity, Result};
use smallvec::SmallVec;

use super::batch::Batch;
use super::expr::Rows;
use super::flow::{Flow, Onward};
use super::links::{Links, Reach, neighbour};
use super::step::{Barred, Expand};
use super::vector::{NONE, Vector};

/// The matches that have been found and not yet passed on.
struct Found<'r, 'f, 's, 'o> {
    flow: &'r mut Flow<'f>,
    onward: &'r mut Onward<'s, 'o>,
    expand: &'r Expand,
    batch: &'r Batch,
    /// The link of the first hop in each match.
    words: Vec<u64>,
    /// By further hop, the relationship in each match.
    relationships: Vec<Vec<u32>>,
    /// Rows of the batch in ascending order, each with its first match.
    starts: Vec<(u32, usize)>,
}

impl Flow<'_> {
    pub fn expand(&mut self, expand: &Expand, batch: &mut Batch, onward: &mut Onward) -> Result<()> {
        let reaches: Vec<Reach> = expand.hops.iter().map(|hop| self.reach(hop, batch)).collect::<Result<_>>()?;
        let targets =
            expand.into.then(|| self.column(expand.to, Rows::all(batch)).ids(Entity::Node, batch.len).into_owned());
        let is_needed = |var| onward.kept.contains(&var);
        if let ([reach], [hop]) = (&reaches[..], &expand.hops[..])
            && expand.only.is_empty()
            && !is_needed(hop.relationship)
            && (expand.into || !is_needed(expand.to))
        {
            let counts = targets.map_or_else(|| reach.counts(), |targets| reach.counts_to(&targets));
            return onward.send(self, std::mem::take(batch).times(counts, onward.kept));
        }
        let (words, starts) = (Vec::with_capacity(batch.len), Vec::with_capacity(batch.len));
        let relationships = vec![Vec::new(); reaches.len() - 1];
        let mut found = Found { flow: self, onward, expand, batch, words, relationships, starts };
        match (&reaches[..], targets) {
            ([reach], None) if !expand.only.is_empty() => found.list_barred(reach)?,
            ([reach], None) => found.list(reach)?,
            ([reach], Some(targets)) => found.list_to(reach, &targets)?,
            _ => found.intersect(&reaches)?,
        }
        found.send()
    }
}

impl Found<'_, '_, '_, '_> {
    #[inline]
    fn start(&mut self, row: usize) {
        self.starts.push((row as u32, self.words.len()));
    }

    #[inline]
    fn send_if_full(&mut self) -> Result<()> {
        if self.words.len() >= self.flow.shared.tuning.batch_rows { self.send() } else { Ok(()) }
    }

    /// The row of each match. A loop for each row would be too short for the processor to predict its end.
    fn rows(&self) -> Vec<u32> {
        let (mut rows, mut current) = (vec![0; self.words.len() + 1], 0);
        self.starts.iter().for_each(|(row, start)| rows[*start] = *row);
        rows.pop();
        for row in &mut rows {
            current = current.max(*row);
            *row = current;
        }
        rows
    }

    fn send(&mut self) -> Result<()> {
        let (kept, Expand { hops, to, into, .. }) = (self.onward.kept, self.expand);
        let mut batch = self.batch.take(&self.rows(), kept);
        if kept.contains(to) && !into {
            batch
                .columns
                .push((*to, Vector::Elements(Entity::Node, self.words.iter().copied().map(neighbour).collect())));
        }
        for (at, hop) in hops.iter().enumerate().filter(|(_, hop)| kept.contains(&hop.relationship)) {
            let first = || self.words.iter().map(|word| *word as u32).collect();
            let ids = at.checked_sub(1).map_or_else(first, |further| self.relationships[further].clone());
            batch.columns.push((hop.relationship, Vector::Elements(Entity::Relationship, ids)));
        }
        self.words.clear();
        self.starts.clear();
        self.relationships.iter_mut().for_each(Vec::clear);
        self.onward.send(self.flow, batch)
    }

    fn list(&mut self, reach: &Reach) -> Result<()> {
        for row in 0..self.batch.len {
            for links in reach.of(row) {
                links.try_pieces(|words| {
                    if self.flow.is_settled(self.batch, row) {
                        return Ok(false);
                    }
                    self.start(row);
                    match links.except {
                        NONE => self.words.extend_from_slice(words),
                        except => self.words.extend(words.iter().filter(|word| neighbour(**word) != except)),
                    }
                    self.send_if_full().map(|()| true)
                })?;
            }
        }
        Ok(())
    }

    fn list_to(&mut self, reach: &Reach, targets: &[u32]) -> Result<()> {
        for (row, target) in targets.iter().enumerate() {
            self.start(row);
            for mut links in reach.of(row).iter().copied() {
                links.advance_to(*target, |relationship| self.words.push(relationship.into()));
            }
            self.send_if_full()?;
        }
        Ok(())
    }

    /// A barred relationship can only be a link to its other end, so each is found by a search.
    fn list_barred(&mut self, reach: &Reach) -> Result<()> {
        let (batch, only) = (self.batch, &self.expand.only);
        let ids = |var, entity| self.flow.column(var, Rows::all(batch)).ids(entity, batch.len).into_owned();
        let from = ids(self.expand.hops[0].from, Entity::Node);
        let (mut nodes, mut relationships) = (Vec::new(), Vec::new());
        for barred in only {
            match *barred {
                Barred::Node(var) => nodes.push(ids(var, Entity::Node)),
                Barred::Relationship(var, ends) => {
                    relationships.push((ids(var, Entity::Relationship), ends.map(|end| ids(end, Entity::Node))));
                }
            }
        }
        let mut targets = Vec::new();
        for row in 0..batch.len {
            targets.clear();
            targets.extend(nodes.iter().map(|own| own[row]));
            for (_, [start, end]) in
                relationships.iter().filter(|(_, ends)| ends.iter().any(|end| end[row] == from[row]))
            {
                targets.push(if start[row] == from[row] { end[row] } else { start[row] });
            }
            targets.sort_unstable();
            targets.dedup();
            self.start(row);
            for mut links in reach.of(row).iter().copied() {
                for &target in &targets {
                    links.advance_to(target, |id| {
                        if nodes.iter().any(|own| own[row] == target)
                            || relationships.iter().any(|own| own.0[row] == id)
                        {
                            self.words.push(u64::from(target) << 32 | u64::from(id));
                        }
                    });
                }
            }
            self.send_if_full()?;
        }
        Ok(())
    }

    /// For each row, walks the links of the hop that has the fewest, and looks for their neighbours in the other hops.
    fn intersect(&mut self, reaches: &[Reach]) -> Result<()> {
        // The links of the other hops, each with its hop. Each has moved on to the last neighbour.
        let mut cursors: Vec<(usize, Links)> = Vec::new();
        let mut choices: Vec<SmallVec<[u32; 4]>> = vec![SmallVec::new(); reaches.len()];
        for row in 0..self.batch.len {
            let degrees = reaches.iter().enumerate().map(|(hop, reach)| (reach.degree(row), hop));
            let Some((degree @ 1.., walked)) = degrees.min() else { continue };
            self.flow.cx.spend(degree / 4)?;
            for links in reaches[walked].of(row) {
                cursors.clear();
                for hop in (0..reaches.len()).filter(|hop| *hop != walked) {
                    reaches[hop].of(row).iter().for_each(|links| cursors.push((hop, *links)));
                }
                links.try_pieces(|words| {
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
            let mut choose = |own: &[u32]| match own {
                [only] => *only,
                _ => {
                    let chosen = own[number % own.len()];
                    number /= own.len();
                    chosen
                }
            };
            self.start(row);
            self.words.push(u64::from(node) << 32 | u64::from(choose(&choices[0])));
            choices[1..].iter().zip(&mut self.relationships).for_each(|(own, chosen)| chosen.push(choose(own)));
            self.send_if_full()?;
        }
        Ok(())
    }
}
