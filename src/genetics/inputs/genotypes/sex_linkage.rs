//! SNPs on the sex chromosomes. A male has one X, which is called as homozygous and is not his
//! sire's, so these SNPs would contradict true parents and Hardy–Weinberg proportions. They stay in
//! G.

use super::{Chip, Genotypes};
use crate::genetics::inputs::data::Names;
use crate::numerics::packed::{Concordance, MISSING, pack};

/// Animals whose heterozygosity is looked at, spread over the file.
const SAMPLE: usize = 400;
/// Fewer heterozygous calls than this could be absent by chance.
const FEWEST_EXPECTED: f64 = 8.0;
/// A male's X has less than this share of his usual heterozygosity, the pseudo-autosomal part
/// included.
const HEMIZYGOUS: f64 = 0.15;
/// Inbreeding makes a whole chromosome homozygous in far fewer animals than this share.
const FEWEST_MALES: f64 = 0.25;

/// Compares genotypes at the SNPs that are not sex-linked.
pub struct Autosomes {
    /// A missing call at each sex-linked SNP.
    mask: Vec<u32>,
    snps: usize,
}

impl Autosomes {
    pub fn of(chip: &Chip) -> Self {
        let codes = (0..chip.len()).map(|snp| if chip.is_sex_linked(snp) { MISSING } else { 0 });
        Self {
            mask: pack(&Vec::from_iter(codes)),
            snps: chip.len(),
        }
    }

    /// Both are packed calls.
    pub fn concordance(&self, one: &[u32], other: &[u32]) -> Concordance {
        let masked = Vec::from_iter(one.iter().zip(&self.mask).map(|(word, mask)| word | mask));
        Concordance::new(&masked, other, self.snps)
    }

    /// Whether a genotype could be this parent's progeny only with 0 and 2 exchanged.
    pub fn fits_only_mirrored(&self, parent: &[u32], progeny: &[u32]) -> bool {
        let as_sent = self.concordance(parent, progeny);
        if as_sent.compared < 100 || 5 * as_sent.opposite < as_sent.compared {
            return false;
        }

        // 0 and 2 differ in their high bit, and are the codes whose low bit is clear.
        let mirrored = Vec::from_iter(
            progeny
                .iter()
                .map(|word| word ^ ((!word & 0x5555_5555) << 1)),
        );
        let padding = self.snps.next_multiple_of(16) - self.snps;
        100 * (self.concordance(parent, &mirrored).opposite - padding) <= as_sent.compared
    }
}

#[derive(Clone, Copy, Default)]
struct Heterozygosity {
    called: f64,
    heterozygous: f64,
}

/// The chromosomes with numbers on which many animals have next to no heterozygous calls. Each
/// species has its own number for X, so only the calls can tell.
pub fn evident_sex_chromosomes(genotypes: &Genotypes) -> Vec<String> {
    let mut names = Names::default();
    let chromosome_of = Vec::from_iter(
        genotypes
            .chip
            .snps
            .iter()
            .map(|snp| names.intern(&snp.chromosome) as usize),
    );
    if names.len() < 2 {
        return Vec::new();
    }

    let animals = (0..genotypes.ids.len() as u32).step_by(genotypes.ids.len().div_ceil(SAMPLE));
    let sample = genotypes
        .calls
        .select_rows(&Vec::from_iter(animals))
        .gathered();
    let mut hemizygous = vec![0usize; names.len()];
    for animal in 0..sample.rows() {
        let mut by_chromosome = vec![Heterozygosity::default(); names.len()];
        for (&chromosome, call) in chromosome_of.iter().zip(sample.row(animal)) {
            by_chromosome[chromosome].called += f64::from(call != MISSING);
            by_chromosome[chromosome].heterozygous += f64::from(call == 1);
        }

        let called: f64 = by_chromosome.iter().map(|counts| counts.called).sum();
        let usual = by_chromosome
            .iter()
            .map(|counts| counts.heterozygous)
            .sum::<f64>()
            / called;
        for (count, counts) in hemizygous.iter_mut().zip(by_chromosome) {
            let expected = usual * counts.called;
            *count += usize::from(
                expected >= FEWEST_EXPECTED && counts.heterozygous <= HEMIZYGOUS * expected,
            );
        }
    }

    let needed = (FEWEST_MALES * sample.rows() as f64).max(4.0);
    let found = names
        .iter()
        .zip(hemizygous)
        .filter(|&(_, count)| count as f64 >= needed);
    let found = Vec::from_iter(
        found
            .map(|(name, _)| name.to_string())
            .filter(|name| !name.is_empty()),
    );
    // Inbred lines are homozygous on many chromosomes.
    if found.len() > 2 { Vec::new() } else { found }
}
