//! SNP genotypes: as uploaded, merged across batches, checked, and scaled into marker covariates.

mod chip;
mod frequencies;
mod markers;
mod merge;
pub mod qc;

pub use chip::{Alignment, Chip, Snp};
pub use frequencies::{frequencies_for, read_frequencies};
pub use markers::Markers;
pub use merge::merge;

use super::data::{Names, Texts};
use super::identifiers;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Builder, Coding, Likeness, MISSING, Packed};
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

/// Two samples of one animal differ in fewer of their calls than this; two animals, even full sibs, in far more.
pub const SAME_ANIMAL: f64 = 0.05;

#[derive(Clone)]
pub struct Genotypes {
    pub file: String,
    pub ids: Names,
    pub chip: Chip,
    /// Copies of each SNP's counted allele: a row per animal.
    pub calls: Packed,
}

/// The calls of one SNP.
#[derive(Clone, Copy)]
pub struct Tally {
    pub called: f64,
    pub copies: f64,
}

impl Tally {
    /// Of the counted allele; `None` without calls.
    pub fn frequency(self) -> Option<f64> {
        (self.called > 0.0).then(|| self.copies / (2.0 * self.called))
    }
}

/// Each SNP's calls among the animals whose entry in `included` is 1.
pub fn tallies(calls: &Packed, included: &Matrix) -> Vec<Tally> {
    let animals = included.column_sums()[0];
    let copies = calls.transposed_times(Coding::Filled(&vec![0.0; calls.cols()]), included).into_data();
    let missing = calls.transposed_times(Coding::Missing, included).into_data();
    copies.into_iter().zip(missing).map(|(copies, missing)| Tally { called: animals - missing, copies }).collect()
}

impl Genotypes {
    /// Samples under one identifier are compared: they are joined where they agree, and left out where they do not.
    /// `lines` gives each sample's line, where the format has one.
    pub fn new(file: &str, ids: &Texts, lines: &[u32], chip: Chip, calls: Packed) -> Result<(Self, Vec<Warning>)> {
        let line = |sample: usize| lines.get(sample).copied().unwrap_or(0);
        let (mut names, mut samples) = (Names::default(), Vec::<Vec<usize>>::new());
        for (sample, id) in ids.iter().enumerate() {
            let unnamed =
                super::data::is_unknown(id).then(|| Problem::file(format!("sample {} has no identifier", sample + 1)));
            if let Some(problem) = unnamed.or_else(|| identifiers::damage(id)) {
                return Err(if line(sample) > 0 { problem.on_line(line(sample)) } else { problem }.in_file(file));
            }
            let animal = names.intern(id) as usize;
            samples.resize(names.len(), Vec::new());
            samples[animal].push(sample);
        }
        let mut genotypes = Self { file: file.into(), ids: names, chip, calls };
        let (mut joined, mut refused) = (Vec::new(), Vec::new());
        if genotypes.ids.len() < ids.len() {
            let (calls, mut kept) = (&genotypes.calls, Names::default());
            let mut builder = Builder::new(calls.cols());
            for (id, samples) in genotypes.ids.iter().zip(samples) {
                let first = calls.words(samples[0]);
                let mut agree = true;
                for &again in &samples[1..] {
                    let Likeness { compared, different, .. } = Likeness::new(&first, &calls.words(again), calls.cols());
                    let finding =
                        Finding::new(id).on_line(line(again)).noting(format!("{different} of {compared} calls differ"));
                    agree &= different as f64 <= SAME_ANIMAL * compared as f64;
                    if agree { joined.push(finding) } else { refused.push(finding) }
                }
                if agree {
                    kept.intern(id);
                    builder.push(&consensus(samples.iter().map(|&sample| calls.row(sample))));
                }
            }
            (genotypes.ids, genotypes.calls) = (kept, builder.finish());
        }
        if genotypes.ids.len() == 0 || genotypes.chip.len() == 0 {
            let problem =
                Problem::file("there are no usable genotypes").about(refused.iter().map(|finding| &finding.item));
            return Err(problem.in_file(file));
        }
        let warnings = [
            Warning::listing("repeated_sample", "Samples sent again that agree with the first, joined with it", joined),
            Warning::listing(
                "conflicting_samples",
                "Samples sent again that disagree with the first; neither is used",
                refused,
            ),
        ];
        Ok((genotypes, warnings.into_iter().flatten().collect()))
    }

    pub fn tallies(&self) -> Vec<Tally> {
        tallies(&self.calls, &Matrix::ones(self.calls.rows()))
    }

    pub fn call_rates(&self) -> Vec<f64> {
        let snps = self.calls.cols() as f64;
        let missing = self.calls.times(Coding::Missing, &Matrix::ones(self.calls.cols())).into_data();
        missing.into_iter().map(|missing| (snps - missing) / snps).collect()
    }
}

/// A call that one sample lacks comes from another; one on which they differ becomes missing.
fn consensus(rows: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    const DISPUTED: u8 = MISSING + 1;
    let join = |a: u8, b: u8| {
        if a == MISSING {
            b
        } else if b == MISSING || a == b {
            a
        } else {
            DISPUTED
        }
    };
    let joined = rows.reduce(|a, b| a.into_iter().zip(b).map(|(a, b)| join(a, b)).collect());
    joined.unwrap_or_default().into_iter().map(|call| call.min(MISSING)).collect()
}
