//! The lower triangle of M'R⁻¹M for several effects, built a level at a time so that it needs no more memory than
//! its result. A cell is one term of one level: a block of as many equations as there are traits.

use super::Effect;
use crate::genetics::pedigree::NONE;
use crate::numerics::sparse::{Rows, Sparse};

/// `precision` gives a record's block of R⁻¹ and a factor for it. Equations that `active` turns off get a 1 on the
/// diagonal and nothing else; it may be shorter than the matrix. With `whole_blocks`, zeros keep their places.
pub fn cross_product<'a>(
    effects: &[&Effect],
    precision: impl Fn(usize) -> (&'a [f64], f64),
    active: Option<&[bool]>,
    whole_blocks: bool,
) -> Sparse {
    build(effects, precision, active, whole_blocks, usize::MAX).expect("no bound")
}

/// The same for all equations, or `None` as soon as it has more than so many entries.
pub fn bounded_cross_product<'a>(
    effects: &[&Effect],
    precision: impl Fn(usize) -> (&'a [f64], f64),
    most_entries: usize,
) -> Option<Sparse> {
    build(effects, precision, None, false, most_entries)
}

fn build<'a>(
    effects: &[&Effect],
    precision: impl Fn(usize) -> (&'a [f64], f64),
    active: Option<&[bool]>,
    whole_blocks: bool,
    most_entries: usize,
) -> Option<Sparse> {
    let traits = effects[0].traits();
    let (mut terms, mut cells) = (Vec::new(), 0);
    for effect in effects {
        terms.extend(effect.terms.iter().enumerate().map(|(at, term)| (term, cells + at, effect.terms.len())));
        cells += effect.levels * effect.terms.len();
    }
    let is_active = |equation: usize| active.and_then(|active| active.get(equation)).is_none_or(|&active| active);

    let mut rows = Rows::with_capacity(cells * traits);
    let (mut slots, mut met, mut blocks) = (vec![NONE; cells], Vec::new(), Vec::new());
    let mut first_term = 0;
    for effect in effects {
        let by_level: Vec<Grouped> = effect.terms.iter().map(|term| Grouped::new(&term.level, effect.levels)).collect();
        for (level, at) in (0..effect.levels).flat_map(|level| (0..effect.terms.len()).map(move |at| (level, at))) {
            let (own, first, step) = terms[first_term + at];
            let cell = first + level * step;
            for record in by_level[at].get(level).iter().map(|&record| record as usize) {
                let (block, weight) = precision(record);
                let weight = weight * own.at(record).map_or(0.0, |(_, value)| value);
                for &(other, first, step) in &terms[..first_term + effect.terms.len()] {
                    let found = other.at(record).map(|(level, value)| (first + level * step, value));
                    let Some((column, value)) = found.filter(|(column, _)| *column <= cell) else { continue };
                    if slots[column] == NONE {
                        slots[column] = met.len() as u32;
                        met.push(column);
                        blocks.resize(met.len() * traits * traits, 0.0);
                    }
                    let sums = blocks[slots[column] as usize * traits * traits..].chunks_exact_mut(traits);
                    for ((sums, block), applies) in sums.zip(block.chunks_exact(traits)).zip(&own.applies) {
                        (0..traits).for_each(|j| sums[j] += weight * value * applies * other.applies[j] * block[j]);
                    }
                }
            }
            met.sort_unstable();
            for (i, equation) in (cell * traits..(cell + 1) * traits).enumerate() {
                let entries = met.iter().flat_map(|&column| {
                    let sums = &blocks[(slots[column] as usize * traits + i) * traits..][..traits];
                    (column * traits..).zip(sums.iter().copied())
                });
                match is_active(equation) {
                    true => rows.push(
                        entries.filter(|&(j, value)| j <= equation && is_active(j) && (whole_blocks || value != 0.0)),
                    ),
                    false => rows.push([(equation, 1.0)].into_iter()),
                }
            }
            met.drain(..).for_each(|column| slots[column] = NONE);
            blocks.clear();
            if rows.entries() > most_entries {
                return None;
            }
        }
        first_term += effect.terms.len();
    }
    Some(rows.finish())
}

/// The records of each level.
pub(super) struct Grouped {
    starts: Vec<u32>,
    records: Vec<u32>,
}

impl Grouped {
    pub fn new(levels: &[u32], count: usize) -> Self {
        let mut starts = vec![0; count + 1];
        levels.iter().filter(|&&level| level != NONE).for_each(|&level| starts[level as usize] += 1);
        (1..=count).for_each(|level| starts[level] += starts[level - 1]);
        let mut records = vec![0; starts[count] as usize];
        for (record, &level) in levels.iter().enumerate().rev().filter(|(_, level)| **level != NONE) {
            starts[level as usize] -= 1;
            records[starts[level as usize] as usize] = record as u32;
        }
        Self { starts, records }
    }

    pub fn get(&self, level: usize) -> &[u32] {
        &self.records[self.starts[level] as usize..self.starts[level + 1] as usize]
    }
}
