//! Quality control: first animals by call rate, then SNPs by call rate and allele frequency among those left.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Genotypes, Tally, tallies};
use crate::genetics::data::Names;
use crate::genetics::request::Qc;
use crate::numerics::matrix::Matrix;
use crate::problem::{Problem, Result};
use crate::warning::{Finding, Warning};

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct QcReport {
    pub animals_before: usize,
    pub animals: usize,
    pub snps_before: usize,
    pub snps: usize,
    pub snps_with_low_call_rate: usize,
    pub snps_with_low_maf: usize,
    /// The share of calls that are missing among what is kept.
    pub missing_calls: f64,
}

pub fn apply(
    genotypes: Genotypes,
    limits: &Qc,
    warnings: &mut Vec<Warning>,
) -> Result<(Genotypes, Vec<Tally>, QcReport)> {
    let rates = genotypes.call_rates();
    let (animals, poor): (Vec<u32>, Vec<u32>) =
        (0..rates.len() as u32).partition(|&i| rates[i as usize] >= limits.min_animal_call_rate);
    let finding = |&i: &u32| Finding::new(genotypes.ids.get(i as usize)).noting(format!("{:.4}", rates[i as usize]));
    let what = "Animals whose call rate is too low, evaluated without their genotypes";
    warnings.extend(Warning::listing("animal_call_rate", what, poor.iter().map(finding)));
    if animals.is_empty() {
        let best = rates.iter().copied().fold(0.0, f64::max);
        return Err(
            Problem::data(format!("no animal passes: the best call rate is {best:.3}")).at("qc.min_animal_call_rate")
        );
    }

    let all = tallies(&genotypes.calls, &Matrix::ones(animals.len()).scatter(&animals, rates.len()));
    let (mut snps, mut uncalled, mut rare) = (Vec::new(), Vec::new(), Vec::new());
    for (snp, Tally { called, copies }) in all.iter().enumerate() {
        let finding = |value: f64| Finding::new(genotypes.chip.names.get(snp)).noting(format!("{value:.4}"));
        // Each is one division of whole numbers, so a value equal to its limit compares as equal.
        let (rate, maf) = (called / animals.len() as f64, copies.min(2.0 * called - copies) / (2.0 * called));
        if rate < limits.min_snp_call_rate || *called == 0.0 {
            uncalled.push(finding(rate));
        } else if maf < limits.min_maf {
            rare.push(finding(maf));
        } else {
            snps.push(snp as u32);
        }
    }
    if snps.is_empty() {
        let detail =
            format!("no SNP passes: {} fail on call rate and {} on allele frequency", uncalled.len(), rare.len());
        return Err(Problem::data(detail).at("qc"));
    }
    let kept: Vec<Tally> = snps.iter().map(|&snp| all[snp as usize]).collect();
    let report = QcReport {
        animals_before: rates.len(),
        animals: animals.len(),
        snps_before: all.len(),
        snps: snps.len(),
        snps_with_low_call_rate: uncalled.len(),
        snps_with_low_maf: rare.len(),
        missing_calls: 1.0 - kept.iter().map(|tally| tally.called).sum::<f64>() / (animals.len() * snps.len()) as f64,
    };
    warnings.extend(Warning::listing("snp_call_rate", "SNPs whose call rate is too low, left out", uncalled));
    warnings.extend(Warning::listing("snp_maf", "SNPs whose minor allele is too rare, left out", rare));
    let ids = Names::from_distinct(animals.iter().map(|&i| genotypes.ids.get(i as usize)).collect());
    let (chip, calls) = (genotypes.chip.select(&snps), genotypes.calls.retain(&animals, &snps));
    Ok((Genotypes { file: genotypes.file, ids, chip, calls }, kept, report))
}
