//! Genotypes against each other and against the pedigree: duplicates, wrong parents, and G beside A₂₂.

use std::collections::BTreeSet;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::genotypes::{Autosomes, SAME_ANIMAL};
use crate::genetics::pedigree::{NONE, Population, ROLES, Sex, renumbering};
use crate::genetics::relationship::Genomic;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Likeness, Packed};
use crate::numerics::seeded;
use crate::numerics::statistics::{Agreement, mean};
use crate::problem::Result;
use crate::progress::Progress;
use crate::warning::{Finding, Warning};

/// Fewer calls than this say too little about who an animal is.
const FEWEST_CALLS: usize = 100;
/// A parent and its progeny are opposite homozygotes only by error; unrelated animals are at 3 to 10% of SNPs.
const OPPOSITE_SHARE: f64 = 0.015;
/// Each search for a true parent reads every genotyped animal.
const MOST_SEARCHES: usize = 1000;

/// The evidence, if one genotype cannot be the parent of the other.
pub fn contradicts(likeness: &Likeness) -> Option<String> {
    let Likeness { compared, opposite, .. } = *likeness;
    (compared >= FEWEST_CALLS && opposite as f64 > OPPOSITE_SHARE * compared as f64)
        .then(|| format!("opposite homozygotes at {opposite} of {compared} SNPs"))
}

fn compare(calls: &Packed, autosomes: &Autosomes, a: usize, b: usize) -> Likeness {
    autosomes.likeness(&calls.words(a), &calls.words(b))
}

/// For each animal, up to 1,024 calls spread over the autosomes: enough to rule most pairs out. Their number comes too.
fn sketches(genomic: &Genomic) -> (Vec<[u32; 64]>, usize) {
    let calls = &genomic.markers.calls;
    let autosomal = Vec::from_iter((0..calls.cols()).filter(|&snp| !genomic.chip.is_sex_linked(snp)));
    let count = autosomal.len().min(1024);
    // Neighbours in a word lie far apart, so that linkage does not make relatives' words equal.
    let shuffled = |at: usize| if count == 1024 { at % 32 * 32 + at / 32 } else { at };
    let snps: Vec<usize> = (0..count).map(|at| autosomal[shuffled(at) * autosomal.len() / count]).collect();
    let sketch = |animal: usize| {
        let (words, mut sketch) = (calls.words(animal), [0; 64]);
        snps.iter()
            .enumerate()
            .for_each(|(at, snp)| sketch[at / 16] |= (words[snp / 16] >> (2 * (snp % 16)) & 3) << (2 * (at % 16)));
        sketch
    };
    ((0..calls.rows()).into_par_iter().map(sketch).collect(), count)
}

/// Two samples of one animal almost surely share one of the sketch's runs of 32 calls exactly.
pub fn duplicates(genomic: &Genomic, population: &Population) -> Option<Warning> {
    let (calls, mut pairs) = (&genomic.markers.calls, BTreeSet::new());
    let autosomes = Autosomes::of(&genomic.chip);
    let (sketches, length) = sketches(genomic);
    let is_same = |likeness: Likeness| {
        likeness.compared >= FEWEST_CALLS && likeness.different as f64 <= SAME_ANIMAL / 2.0 * likeness.compared as f64
    };
    for band in 0..length / 32 {
        let mut keyed: Vec<([u32; 2], usize)> = sketches
            .iter()
            .enumerate()
            .map(|(animal, sketch)| ([sketch[2 * band], sketch[2 * band + 1]], animal))
            .collect();
        keyed.par_sort_unstable();
        for alike in keyed.chunk_by(|a, b| a.0 == b.0) {
            let close = alike
                .iter()
                .enumerate()
                .flat_map(|(at, &(_, a))| alike[at + 1..].iter().take(20).map(move |&(_, b)| (a, b)));
            pairs.extend(close.filter(|&(a, b)| is_same(Likeness::new(&sketches[a], &sketches[b], length))));
        }
    }
    let id = |animal: usize| population.ids.get(genomic.nodes[animal] as usize);
    let found = pairs
        .into_iter()
        .filter(|&(a, b)| is_same(compare(calls, &autosomes, a, b)))
        .map(|(a, b)| Finding::new(id(b)).noting(format!("like {}", id(a))));
    Warning::listing(
        "duplicate_genotype",
        "Animals with the same genotype as another (twins, or a sample mix-up), kept",
        found,
    )
}

pub fn conflicts(genomic: &Genomic, population: &Population) -> Option<Warning> {
    let (calls, rows) = (&genomic.markers.calls, renumbering(&genomic.nodes, population.len()));
    let autosomes = &Autosomes::of(&genomic.chip);
    let node = |animal: usize| genomic.nodes[animal] as usize;
    let check = |animal: usize| {
        let parents = population.parents[node(animal)]
            .into_iter()
            .enumerate()
            .filter(|&(_, parent)| parent != NONE && rows[parent as usize] != NONE);
        let rows = &rows;
        parents.filter_map(move |(role, parent)| {
            Some((animal, role, contradicts(&compare(calls, autosomes, animal, rows[parent as usize] as usize))?))
        })
    };
    let found: Vec<(usize, usize, String)> = (0..genomic.len()).into_par_iter().flat_map_iter(check).collect();
    let (sketches, length) = if found.is_empty() { Default::default() } else { sketches(genomic) };
    let true_parent = |animal: usize, role: usize| {
        let (own, born) = (node(animal), population.born[node(animal)]);
        let is_possible = |other: usize| {
            let too_young =
                population.born[other].zip(born).is_some_and(|(other, own)| other.is_surely_not_before(own));
            let is_close_kin =
                population.parents[other].contains(&(own as u32)) || population.parents[own].contains(&(other as u32));
            other != own
                && !too_young
                && !is_close_kin
                && population.sex[other].is_none_or(|sex| sex == Sex::OF_ROLE[role])
        };
        let near = (0..genomic.len()).filter(|&other| {
            Likeness::new(&sketches[animal], &sketches[other], length).opposite * 100 <= length
                && is_possible(node(other))
        });
        let scored = near.take(50).map(|other| (compare(calls, autosomes, animal, other), other));
        // A duplicate has no opposite homozygotes either, and full sibs have few: only next to none will do.
        let fitting = scored.filter(|(fit, _)| {
            fit.opposite * 200 <= fit.compared && fit.different as f64 > SAME_ANIMAL * fit.compared as f64
        });
        fitting.min_by_key(|(fit, _)| fit.opposite).map(|(_, other)| population.ids.get(node(other)))
    };
    let describe = |(at, (animal, role, evidence)): (usize, &(usize, usize, String))| {
        let likely = (at < MOST_SEARCHES).then(|| true_parent(*animal, *role)).flatten();
        let likely = likely.map_or(String::new(), |id| format!("; the likely {} is {id}", ROLES[*role]));
        let parent = population.parent_id(node(*animal), *role).unwrap_or_default();
        Finding::new(population.ids.get(node(*animal))).noting(format!("{} {parent}: {evidence}{likely}", ROLES[*role]))
    };
    let findings: Vec<Finding> = found.par_iter().enumerate().map(describe).collect();
    Warning::listing("parent_conflict", "Parents that the genotypes contradict, kept as recorded", findings)
}

/// G, as tuned but not blended, beside A₂₂ on a seeded sample of the genotyped animals.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct RelationshipComparison {
    pub animals: usize,
    /// Of A₂₂, then of G.
    pub mean_diagonal: [f64; 2],
    pub mean_off_diagonal: [f64; 2],
    /// The regression of G on A₂₂.
    pub off_diagonal: Agreement,
    /// Pairs counted in cells of 0.025: A₂₂, G and their number.
    pub cells: Vec<[f64; 3]>,
}

impl RelationshipComparison {
    pub(super) fn new(genomic: &Genomic, warnings: &mut Vec<Warning>, progress: &Progress) -> Result<Self> {
        const CELL: f64 = 0.025;
        let count = genomic.len().min(512);
        let sample: Vec<u32> =
            rand::seq::index::sample(&mut seeded(1), genomic.len(), count).into_iter().map(|at| at as u32).collect();
        let mut pedigree = Matrix::zeros(count, count);
        genomic.subset.add_block(&mut pedigree, 1.0, &sample, &sample, progress)?;
        // Under meBLUP the constant marker is the genomic mean, which is no part of G.
        let offset = if genomic.has_covariance() { 0.0 } else { genomic.markers.constant() };
        let markers = genomic.markers.select(&sample).relationships();
        let both = [pedigree, Matrix::from_fn(count, count, |i, j| markers[(i, j)] - offset)];
        let [a, g] =
            both.each_ref().map(|matrix| (0..count).flat_map(|i| matrix.row(i)[..i].to_vec()).collect::<Vec<f64>>());
        let mut cells = std::collections::BTreeMap::<[i64; 2], f64>::new();
        a.iter()
            .zip(&g)
            .for_each(|(a, g)| *cells.entry([a, g].map(|value| (value / CELL).round() as i64)).or_default() += 1.0);
        let off_diagonal = Agreement::new(&a, &g);
        // Observed allele frequencies centre G, so a fair slope needs both matrices centred.
        let [centred_a, centred_g] = both.each_ref().map(|matrix| {
            let means = matrix.clone().scaled((count as f64).recip()).column_sums();
            Vec::from_iter(
                (0..count).flat_map(|i| (0..i).map(move |j| (i, j))).map(|(i, j)| matrix[(i, j)] - means[i] - means[j]),
            )
        });
        if let Some(slope) = Agreement::new(&centred_a, &centred_g).slope.filter(|&slope| count >= 50 && slope < 0.5) {
            let detail = format!(
                "G follows the pedigree with a slope of only {slope:.2}, where 1 is expected: look for samples under wrong identifiers"
            );
            warnings.push(Warning::new("genotypes_unlike_pedigree", detail));
        }
        Ok(Self {
            animals: count,
            mean_diagonal: both.map(|matrix| mean(&matrix.diagonal())),
            mean_off_diagonal: [mean(&a), mean(&g)],
            off_diagonal,
            cells: cells
                .into_iter()
                .map(|([a, g], pairs)| [a as f64 / CELL.recip(), g as f64 / CELL.recip(), pairs])
                .collect(),
        })
    }
}
