//! The genotypes of one file, or of several that were merged.

use super::Chip;
use super::resent::Resent;
use crate::genetics::inputs::data::{Names, Texts, is_unknown};
use crate::genetics::inputs::identifiers;
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::{Coding, Column, Packed};
use crate::problem::{Problem, Result};
use crate::warning::Warning;

#[derive(Clone)]
pub struct Genotypes {
    pub file: String,
    pub ids: Names,
    pub chip: Chip,
    /// Copies of each SNP's counted allele: a row per animal.
    pub calls: Packed,
    /// The user vouches for the counted alleles, so evidence against them is reported and not
    /// refused.
    pub alleles_trusted: bool,
}

/// The calls of one SNP.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub called: f64,
    pub copies: f64,
}

impl Tally {
    /// Of the counted allele; `None` without calls.
    pub fn frequency(self) -> Option<f64> {
        (self.called > 0.0).then(|| self.copies / (2.0 * self.called))
    }

    /// The same calls, counting the other allele.
    pub fn mirrored(self) -> Self {
        Self {
            called: self.called,
            copies: 2.0 * self.called - self.copies,
        }
    }
}

/// Each SNP's calls among the animals whose entry in `included` is 1.
pub fn tallies(calls: &Packed, included: &Matrix) -> Result<Vec<Tally>> {
    let animals = included.column_sums()[0];
    let copies = calls
        .transposed_times(Coding::Filled(&vec![0.0; calls.cols()]), included)?
        .into_data();
    let missing = calls
        .transposed_times(Coding::Missing, included)?
        .into_data();
    let tally = |(copies, missing)| Tally {
        called: animals - missing,
        copies,
    };
    Ok(copies.into_iter().zip(missing).map(tally).collect())
}

impl Genotypes {
    /// Samples under one identifier become one. `lines` gives each sample's line, where the format
    /// has one.
    pub fn new(
        file: &str,
        ids: &Texts,
        lines: &[u32],
        chip: Chip,
        calls: Packed,
    ) -> Result<(Self, Vec<Warning>)> {
        let mut animals = Names::default();
        let mut samples_of = Vec::<Vec<usize>>::new();
        for (sample, id) in ids.iter().enumerate() {
            check_identifier(id, sample, lines).map_err(|problem| problem.in_file(file))?;
            let animal = animals.intern(id) as usize;
            samples_of.resize(animals.len(), Vec::new());
            samples_of[animal].push(sample);
        }

        let mut genotypes = Self {
            file: file.into(),
            ids: animals,
            chip,
            calls,
            alleles_trusted: false,
        };
        let mut resent = Resent::default();
        if genotypes.ids.len() < ids.len() {
            (genotypes.ids, genotypes.calls) =
                resent.join(&genotypes.ids, &samples_of, &genotypes.calls, lines);
        }

        if genotypes.ids.len() == 0 || genotypes.chip.len() == 0 {
            return Err(Problem::file("there are no usable genotypes")
                .about(resent.undecided())
                .in_file(file));
        }
        Ok((genotypes, resent.into_warnings()))
    }

    pub fn tallies(&self) -> Result<Vec<Tally>> {
        tallies(&self.calls, &Matrix::ones(self.calls.rows()))
    }

    pub fn call_rates(&self) -> Result<Vec<f64>> {
        let snps = self.calls.cols() as f64;
        let missing = self
            .calls
            .times(Coding::Missing, &Matrix::ones(self.calls.cols()))?
            .into_data();
        Ok(missing
            .into_iter()
            .map(|missing| (snps - missing) / snps)
            .collect())
    }

    /// Keeps only these animals and SNPs, both in rising order.
    pub fn retain(self, animals: &[u32], snps: &[u32]) -> Self {
        Self {
            ids: Names::from_distinct(
                animals
                    .iter()
                    .map(|&animal| self.ids.get(animal as usize))
                    .collect(),
            ),
            chip: self.chip.select(snps),
            calls: self
                .calls
                .select_rows(animals)
                .select_columns(snps.iter().copied()),
            ..self
        }
    }

    pub fn count_other_alleles(&mut self) {
        let swapped = |position: u32| {
            Some(Column {
                position,
                is_swapped: true,
            })
        };
        let columns = Vec::from_iter((0..self.chip.len() as u32).map(swapped));
        self.calls = self.calls.with_columns(&columns);
        for snp in &mut self.chip.snps {
            snp.alleles.reverse();
        }
    }
}

fn check_identifier(id: &str, sample: usize, lines: &[u32]) -> Result<()> {
    let unnamed =
        is_unknown(id).then(|| Problem::file(format!("sample {} has no identifier", sample + 1)));
    match (
        unnamed.or_else(|| identifiers::damage(id)),
        lines.get(sample),
    ) {
        (None, _) => Ok(()),
        (Some(problem), Some(&line)) => Err(problem.on_line(line)),
        (Some(problem), None) => Err(problem),
    }
}
