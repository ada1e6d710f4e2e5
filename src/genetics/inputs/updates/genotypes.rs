//! Updated genotypes are a list of batches. Each stays as it came, so that it is stored once and an
//! evaluation still checks its alleles against its relatives'; a later one only names the samples
//! that it supersedes.

use std::collections::HashSet;

use super::changes::{CellChange, Changes};
use crate::genetics::inputs::data::{Names, Texts};
use crate::genetics::inputs::genotypes::{Alignment, Chip, Genotypes, SAME_ANIMAL, Side};
use crate::genetics::inputs::identifiers::find_respelt;
use crate::guess::Notes;
use crate::numerics::packed::MISSING;
use crate::problem::{Problem, Result};
use crate::warning::Finding;

/// Two versions of one chip share more of their SNPs than this.
const SAME_CHIP: f64 = 0.95;

#[derive(Clone)]
pub struct GenotypeUpdate {
    /// The new samples, and those that replace earlier ones.
    pub batch: Option<Genotypes>,
    /// The animals whose earlier samples no longer count.
    pub dropped: Texts,
}

pub fn is_same_chip(one: &Chip, other: &Chip) -> bool {
    if !(one.named && other.named) {
        return one.len() == other.len();
    }
    let shared = one.names.iter().filter_map(|name| other.names.find(name));
    shared.count() as f64 >= SAME_CHIP * one.len().max(other.len()) as f64
}

/// `None` where no sample is left.
fn only(batch: Genotypes, is_kept: impl Fn(usize, &str) -> bool) -> Option<Genotypes> {
    let rows = batch.ids.iter().enumerate();
    let kept = Vec::from_iter(rows.filter(|&(row, id)| is_kept(row, id)));
    if kept.is_empty() {
        return None;
    }
    if kept.len() == batch.ids.len() {
        return Some(batch);
    }

    let rows = Vec::from_iter(kept.iter().map(|&(row, _)| row as u32));
    Some(Genotypes {
        ids: Names::from_distinct(kept.iter().map(|&(_, id)| id).collect()),
        calls: batch.calls.select_rows(&rows),
        ..batch
    })
}

fn alignment(target: &Genotypes, source: &Genotypes) -> Result<Alignment> {
    let target_side = Side {
        chip: &target.chip,
        tallies: &target.tallies()?,
    };
    let source_side = Side {
        chip: &source.chip,
        tallies: &source.tallies()?,
    };
    let is_trusted = target.alleles_trusted || source.alleles_trusted;
    Alignment::new(target_side, source_side, &source.file, is_trusted)
}

/// The samples that count after these updates. The first batch has the SNP order and the counted
/// alleles of `first`, even where all its own samples are gone: portals send their digits so.
pub fn current_batches(first: Genotypes, updates: Vec<GenotypeUpdate>) -> Result<Vec<Genotypes>> {
    let mut dropped = HashSet::<String>::new();
    let mut batches = Vec::new();
    for update in updates.into_iter().rev() {
        let is_kept = |_, id: &str| !dropped.contains(id);
        batches.extend(update.batch.and_then(|batch| only(batch, is_kept)));
        dropped.extend(update.dropped.iter().map(String::from));
    }

    if first.ids.iter().all(|id| dropped.contains(id)) {
        let next = batches
            .pop()
            .ok_or_else(|| Problem::data("no sample would be left").in_file(&first.file))?;
        batches.push(on_chip_of(first, next)?);
    } else {
        batches.extend(only(first, |_, id| !dropped.contains(id)));
    }
    batches.reverse();
    Ok(batches)
}

fn on_chip_of(target: Genotypes, source: Genotypes) -> Result<Genotypes> {
    let alignment = alignment(&target, &source)?;
    Ok(Genotypes {
        chip: target.chip,
        calls: source.calls.with_columns(&alignment.columns),
        ..source
    })
}

/// A sample beside an earlier one of its animal, on the earlier one's SNPs.
struct Resent<'a> {
    /// As the earlier batch writes it.
    id: &'a str,
    earlier_file: &'a str,
    earlier_calls: usize,
    calls: usize,
    compared: usize,
    different: usize,
}

fn called(calls: &[u8]) -> usize {
    calls.iter().filter(|&&call| call != MISSING).count()
}

/// For each sample that was sent.
fn earlier_samples<'a>(
    batches: &'a [Genotypes],
    sent: &Genotypes,
) -> Result<Vec<Option<Resent<'a>>>> {
    let mut found = Vec::from_iter(sent.ids.iter().map(|_| None));
    for batch in batches {
        let rows = Vec::from_iter(sent.ids.iter().map(|id| find_respelt(&batch.ids, id)));
        if rows.iter().all(Option::is_none) {
            continue;
        }

        let alignment = alignment(batch, sent)?;
        for (sent_row, row) in rows.into_iter().enumerate() {
            let Some(row) = row else { continue };
            let earlier = batch.calls.row(row as usize);
            let now = alignment.apply(&sent.calls.row(sent_row));
            let pairs = earlier.iter().zip(&now);
            let both = pairs.filter(|&(&one, &other)| one != MISSING && other != MISSING);
            found[sent_row] = Some(Resent {
                id: batch.ids.get(row as usize),
                earlier_file: &batch.file,
                earlier_calls: called(&earlier),
                calls: called(&now),
                compared: both.clone().count(),
                different: both.filter(|(one, other)| one != other).count(),
            });
        }
    }
    Ok(found)
}

impl Resent<'_> {
    fn is_unchanged(&self) -> bool {
        self.different == 0 && self.compared == self.calls && self.compared == self.earlier_calls
    }

    fn is_another_animal(&self) -> bool {
        self.different as f64 > SAME_ANIMAL * self.compared as f64
    }

    fn report(&self, sent_file: &str, changes: &mut Changes) {
        let old = format!("{} calls in {}", self.earlier_calls, self.earlier_file);
        let new = format!(
            "{} calls in {sent_file}, of which {} differ",
            self.calls, self.different
        );
        let cell = CellChange {
            column: "sample",
            old: &old,
            new: Some(&new),
        };
        let cells = Vec::from_iter((!self.is_unchanged()).then_some(cell));
        changes.replace(self.id, None, cells);
    }
}

/// The animals whose samples in these batches are contradicted by one on another chip. Samples that
/// agree are joined when they are imputed, so that the denser one is not lost.
pub fn contradicted(batches: &[Genotypes], sent: &Genotypes) -> Result<Vec<String>> {
    let resent = earlier_samples(batches, sent)?.into_iter().flatten();
    Ok(resent
        .filter(Resent::is_another_animal)
        .map(|resent| resent.id.to_string())
        .collect())
}

impl GenotypeUpdate {
    /// For a batch that shares no animal with those before it.
    pub fn adding(batch: Genotypes) -> Self {
        Self {
            batch: Some(batch),
            dropped: Texts::default(),
        }
    }

    /// `batches` are the current ones. A sample that is sent again as it was is not kept again.
    pub fn new(
        batches: &[Genotypes],
        sent: Option<Genotypes>,
        removed: &[String],
        notes: &mut Notes,
    ) -> Result<(Self, Changes)> {
        let mut changes = Changes::default();
        let mut dropped = Names::default();
        let mut absent = Vec::new();
        for id in removed {
            let is_in = |batch| Some((batch, find_in(batch, id)?));
            match batches.iter().find_map(is_in) {
                None => absent.push(Finding::new(id)),
                Some((_, id)) if dropped.find(id).is_some() => {}
                Some((batch, id)) => {
                    let cell = CellChange {
                        column: "sample",
                        old: &batch.file,
                        new: None,
                    };
                    changes.remove(id, None, vec![cell]);
                    dropped.intern(id);
                }
            }
        }
        let what = "Samples to be removed that the dataset does not have";
        notes.list("nothing_to_remove", what, absent);

        let batch = match sent {
            Some(sent) => take_in(batches, sent, &mut dropped, &mut changes, notes)?,
            None => None,
        };
        let dropped = Texts::clone(&dropped);
        Ok((Self { batch, dropped }, changes))
    }
}

fn find_in<'a>(batch: &'a Genotypes, id: &str) -> Option<&'a str> {
    find_respelt(&batch.ids, id).map(|row| batch.ids.get(row as usize))
}

/// Returns the samples that are new or differ.
fn take_in(
    batches: &[Genotypes],
    sent: Genotypes,
    dropped: &mut Names,
    changes: &mut Changes,
    notes: &mut Notes,
) -> Result<Option<Genotypes>> {
    let chip = &batches[0].chip;
    if !is_same_chip(chip, &sent.chip) {
        let detail = format!(
            "these {} SNPs are of another chip than the dataset's {}; upload them as a dataset of \
             their own, and impute",
            sent.chip.len(),
            chip.len()
        );
        return Err(Problem::data(detail).in_file(&sent.file));
    }

    let mut is_needed = Vec::new();
    let mut strangers = Vec::new();
    for (id, resent) in sent.ids.iter().zip(earlier_samples(batches, &sent)?) {
        let Some(resent) = resent.filter(|resent| dropped.find(resent.id).is_none()) else {
            changes.add(id, None);
            is_needed.push(true);
            continue;
        };

        resent.report(&sent.file, changes);
        is_needed.push(!resent.is_unchanged());
        if !resent.is_unchanged() {
            dropped.intern(resent.id);
        }
        if resent.is_another_animal() {
            let note = format!("{} of {} calls differ", resent.different, resent.compared);
            strangers.push(Finding::new(id).noting(note));
        }
    }

    let what = "Samples that replace one from what must be another animal";
    notes.list("sample_contradicts_earlier", what, strangers);
    let shelf = sent.calls.shelf();
    let mut needed = only(sent, |row, _| is_needed[row]);
    // Storing the shards as they came would keep the other samples a second time.
    if let Some(needed) = needed.as_mut().filter(|_| is_needed.contains(&false)) {
        needed.calls = needed.calls.copied(&shelf)?;
    }
    Ok(needed)
}
