//! Genotypes against each other and against the pedigree: duplicates, wrong parents, and G beside
//! A₂₂.

use std::collections::BTreeSet;

use rayon::prelude::*;

use crate::genetics::inputs::genotypes::{FEWEST_CALLS, SAME_ANIMAL, contradicts};
use crate::genetics::inputs::pedigree::{NONE, Population, ROLES, Sex, renumbering};
use crate::genetics::model::relationship::Genomic;
use crate::numerics::packed::{Concordance, Packed, SHARD_ROWS};
use crate::numerics::ranges;
use crate::problem::Result;
use crate::progress::Progress;
use crate::warning::{Finding, Warning};

/// Each search for a true parent reads every genotyped animal.
const MOST_SEARCHES: usize = 1000;

/// For each animal, up to 1,024 calls from all over the autosomes: enough to rule most pairs out.
struct Sketches {
    words: Vec<[u32; 64]>,
    calls: usize,
}

impl Sketches {
    fn new(autosomes: &Packed) -> Self {
        let count = autosomes.cols().min(1024);
        // Neighbours in a word lie far apart, so that linkage does not make relatives' words equal.
        let shuffled = |at: usize| {
            if count == 1024 {
                at % 32 * 32 + at / 32
            } else {
                at
            }
        };
        let snps = (0..count).map(|at| (shuffled(at) * autosomes.cols() / count) as u32);
        let few = autosomes.select_columns(snps);

        let mut words = vec![[0; 64]; few.rows()];
        for animals in ranges(few.rows(), 4 * SHARD_ROWS) {
            let rows = Vec::from_iter(animals.start as u32..animals.end as u32);
            for (sketch, found) in words[animals].iter_mut().zip(few.words_of(&rows)) {
                sketch[..found.len()].copy_from_slice(&found);
            }
        }
        Self {
            words,
            calls: count,
        }
    }

    fn compare(&self, one: usize, other: usize) -> Concordance {
        Concordance::new(&self.words[one], &self.words[other], self.calls)
    }
}

pub struct Parentage<'a> {
    genomic: &'a Genomic,
    population: &'a Population,
    /// The calls that are not sex-linked.
    autosomes: Packed,
    sketches: Sketches,
}

impl<'a> Parentage<'a> {
    pub fn new(genomic: &'a Genomic, population: &'a Population) -> Self {
        let calls = &genomic.markers.calls;
        let autosomal = (0..calls.cols()).filter(|&snp| !genomic.chip.is_sex_linked(snp));
        let autosomes = calls.select_columns(autosomal.map(|snp| snp as u32));
        Self {
            genomic,
            population,
            sketches: Sketches::new(&autosomes),
            autosomes,
        }
    }

    fn id(&self, animal: u32) -> &str {
        self.population
            .ids
            .get(self.genomic.nodes[animal as usize] as usize)
    }

    /// Two samples of one animal almost surely share one of the sketch's runs of 32 calls exactly.
    pub fn duplicates(&self, progress: &Progress) -> Result<Option<Warning>> {
        let is_same = |concordance: Concordance| {
            concordance.compared >= FEWEST_CALLS
                && concordance.different as f64 <= SAME_ANIMAL / 2.0 * concordance.compared as f64
        };

        let mut pairs = BTreeSet::new();
        for band in 0..self.sketches.calls / 32 {
            let key = |(animal, sketch): (u32, &[u32; 64])| {
                ([sketch[2 * band], sketch[2 * band + 1]], animal)
            };
            let mut keyed = Vec::from_iter((0..).zip(&self.sketches.words).map(key));
            keyed.par_sort_unstable();
            for alike in keyed.chunk_by(|a, b| a.0 == b.0) {
                let close = alike.iter().enumerate().flat_map(|(at, &(_, a))| {
                    alike[at + 1..].iter().take(20).map(move |&(_, b)| [a, b])
                });
                pairs.extend(
                    close.filter(|&[a, b]| is_same(self.sketches.compare(a as usize, b as usize))),
                );
            }
        }

        let pairs = Vec::from_iter(pairs);
        let concordances = self.autosomes.concordances(&pairs, progress)?;
        let found = pairs
            .into_iter()
            .zip(concordances)
            .filter(|&(_, concordance)| is_same(concordance))
            .map(|([a, b], _)| Finding::new(self.id(b)).noting(format!("like {}", self.id(a))));
        Ok(Warning::listing(
            "duplicate_genotype",
            "Animals with the same genotype as another (twins, or a sample mix-up), kept",
            found,
        ))
    }
}

/// A parent that the genotypes contradict.
struct Conflict {
    /// Its progeny's row among the genotyped animals.
    animal: usize,
    role: usize,
    evidence: String,
}

impl Parentage<'_> {
    /// By the pedigree alone. Both are nodes.
    fn could_be_parent(&self, candidate: usize, progeny: usize, role: usize) -> bool {
        let Population {
            parents, born, sex, ..
        } = self.population;
        let births = born[candidate].zip(born[progeny]);
        let is_too_young =
            births.is_some_and(|(candidate, progeny)| candidate.is_surely_not_before(progeny));
        let is_close_kin = parents[candidate].contains(&(progeny as u32))
            || parents[progeny].contains(&(candidate as u32));
        candidate != progeny
            && !is_too_young
            && !is_close_kin
            && sex[candidate].is_none_or(|sex| sex == Sex::OF_ROLE[role])
    }

    fn likely_parent(&self, &Conflict { animal, role, .. }: &Conflict) -> Result<Option<&str>> {
        let node = |row: usize| self.genomic.nodes[row] as usize;
        let is_near = |other: usize| {
            self.sketches.compare(animal, other).opposite * 100 <= self.sketches.calls
        };
        let near = (0..self.genomic.len()).filter(|&other| {
            is_near(other) && self.could_be_parent(node(other), node(animal), role)
        });
        let pairs = Vec::from_iter(near.take(50).map(|other| [other as u32, animal as u32]));
        let fits = self.autosomes.concordances(&pairs, &Progress::default())?;

        // A duplicate has no opposite homozygotes either, and full sibs have few: only next to none
        // will do.
        let fitting = fits.into_iter().zip(pairs).filter(|(fit, _)| {
            fit.opposite * 200 <= fit.compared
                && fit.different as f64 > SAME_ANIMAL * fit.compared as f64
        });
        let best = fitting.min_by_key(|(fit, _)| fit.opposite);
        Ok(best.map(|(_, [other, _])| self.id(other)))
    }

    fn contradicted(&self, progress: &Progress) -> Result<Vec<Conflict>> {
        let rows = renumbering(&self.genomic.nodes, self.population.len());
        let mut pairs = Vec::new();
        let mut roles = Vec::new();
        for (animal, &node) in (0..).zip(&self.genomic.nodes) {
            for (role, parent) in self.population.parents[node as usize]
                .into_iter()
                .enumerate()
            {
                if let Some(&parent) = rows.get(parent as usize).filter(|&&row| row != NONE) {
                    pairs.push([animal, parent]);
                    roles.push(role);
                }
            }
        }

        let concordances = self.autosomes.concordances(&pairs, progress)?;
        let conflict = |at: usize| {
            Some(Conflict {
                evidence: contradicts(&concordances[at])?,
                animal: pairs[at][0] as usize,
                role: roles[at],
            })
        };
        Ok((0..pairs.len()).filter_map(conflict).collect())
    }

    pub fn conflicts(&self, progress: &Progress) -> Result<Option<Warning>> {
        let describe = |(at, conflict): (usize, &Conflict)| {
            let node = self.genomic.nodes[conflict.animal] as usize;
            let role = ROLES[conflict.role];
            let parent = self.population.parent_id(node, conflict.role);
            let mut note = format!(
                "{role} {}: {}",
                parent.unwrap_or_default(),
                conflict.evidence
            );
            if at < MOST_SEARCHES
                && let Some(id) = self.likely_parent(conflict)?
            {
                note += &format!("; the likely {role} is {id}");
            }
            Ok(Finding::new(self.population.ids.get(node)).noting(note))
        };

        let found = self.contradicted(progress)?;
        let findings: Result<Vec<Finding>> = found.par_iter().enumerate().map(describe).collect();
        Ok(Warning::listing(
            "parent_conflict",
            "Parents that the genotypes contradict, kept as recorded",
            findings?,
        ))
    }
}
