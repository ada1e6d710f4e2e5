//! Quality control: first what the request excludes, then animals by call rate, then SNPs by call
//! rate and allele frequency among those left.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::chip::plain_chromosome;
use super::{Genotypes, Tally, tallies};
use crate::genetics::inputs::request::Qc;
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

pub struct Passed {
    pub genotypes: Genotypes,
    pub tallies: Vec<Tally>,
    pub report: QcReport,
}

pub fn apply(genotypes: Genotypes, limits: &Qc, warnings: &mut Vec<Warning>) -> Result<Passed> {
    let animals_before = genotypes.ids.len();
    let snps_before = genotypes.chip.len();
    let genotypes = without_excluded(genotypes, limits, warnings)?;

    let animals = called_animals(&genotypes, limits, warnings)?;
    let included = Matrix::ones(animals.len()).scatter(&animals, genotypes.ids.len());
    let all_tallies = tallies(&genotypes.calls, &included)?;

    let mut snps = Vec::new();
    let mut uncalled = Vec::new();
    let mut rare = Vec::new();
    for (snp, &Tally { called, copies }) in all_tallies.iter().enumerate() {
        let finding =
            |value: f64| Finding::new(genotypes.chip.names.get(snp)).noting(format!("{value:.4}"));
        // Each is one division of whole numbers, so a value equal to its limit compares as equal.
        let call_rate = called / animals.len() as f64;
        let maf = copies.min(2.0 * called - copies) / (2.0 * called);
        if call_rate < limits.min_snp_call_rate || called == 0.0 {
            uncalled.push(finding(call_rate));
        } else if maf < limits.min_maf {
            rare.push(finding(maf));
        } else {
            snps.push(snp as u32);
        }
    }

    if snps.is_empty() {
        let detail = format!(
            "no SNP passes: {} fail on call rate and {} on allele frequency",
            uncalled.len(),
            rare.len()
        );
        return Err(Problem::data(detail).at("qc"));
    }

    let tallies: Vec<Tally> = snps.iter().map(|&snp| all_tallies[snp as usize]).collect();
    let calls: f64 = tallies.iter().map(|tally| tally.called).sum();
    let report = QcReport {
        animals_before,
        animals: animals.len(),
        snps_before,
        snps: snps.len(),
        snps_with_low_call_rate: uncalled.len(),
        snps_with_low_maf: rare.len(),
        missing_calls: 1.0 - calls / (animals.len() * snps.len()) as f64,
    };

    warnings.extend(Warning::listing(
        "snp_call_rate",
        "SNPs whose call rate is too low, left out",
        uncalled,
    ));
    warnings.extend(Warning::listing(
        "snp_maf",
        "SNPs whose minor allele is too rare, left out",
        rare,
    ));

    Ok(Passed {
        genotypes: genotypes.retain(&animals, &snps),
        tallies,
        report,
    })
}

fn called_animals(
    genotypes: &Genotypes,
    limits: &Qc,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<u32>> {
    let rates = genotypes.call_rates()?;
    let passes = |&animal: &u32| rates[animal as usize] >= limits.min_animal_call_rate;
    let (animals, poor): (Vec<u32>, Vec<u32>) = (0..rates.len() as u32).partition(passes);
    if animals.is_empty() {
        let best = rates.iter().copied().fold(0.0, f64::max);
        let detail = format!("no animal passes: the best call rate is {best:.3}");
        return Err(Problem::data(detail).at("qc.min_animal_call_rate"));
    }

    let finding = |animal: u32| {
        Finding::new(genotypes.ids.get(animal as usize))
            .noting(format!("{:.4}", rates[animal as usize]))
    };
    let what = "Animals whose call rate is too low, evaluated without their genotypes";
    warnings.extend(Warning::listing(
        "animal_call_rate",
        what,
        poor.into_iter().map(finding),
    ));
    Ok(animals)
}

fn without_excluded(
    genotypes: Genotypes,
    limits: &Qc,
    warnings: &mut Vec<Warning>,
) -> Result<Genotypes> {
    if limits.exclude_chromosomes.is_empty()
        && limits.exclude_snps.is_empty()
        && limits.exclude_samples.is_empty()
    {
        return Ok(genotypes);
    }
    let Genotypes { ids, chip, .. } = &genotypes;
    report_absent(&genotypes, limits, warnings)?;

    let chromosomes: HashSet<String> = limits
        .exclude_chromosomes
        .iter()
        .map(|name| plain_chromosome(name))
        .collect();
    let named_snps: HashSet<u32> = limits
        .exclude_snps
        .iter()
        .filter_map(|name| chip.names.find(name))
        .collect();

    let named_samples: HashSet<u32> = limits
        .exclude_samples
        .iter()
        .filter_map(|id| ids.find(id))
        .collect();
    let is_excluded = |snp: &u32| {
        named_snps.contains(snp)
            || chromosomes.contains(&plain_chromosome(&chip.snps[*snp as usize].chromosome))
    };

    let (excluded_snps, snps): (Vec<u32>, Vec<u32>) = (0..chip.len() as u32).partition(is_excluded);
    let (excluded_samples, animals): (Vec<u32>, Vec<u32>) =
        (0..ids.len() as u32).partition(|at| named_samples.contains(at));
    if snps.is_empty() || animals.is_empty() {
        let detail = "this excludes every SNP or every sample";
        return Err(Problem::request("qc", detail));
    }

    let excluded_snps = excluded_snps
        .into_iter()
        .map(|snp| Finding::new(chip.names.get(snp as usize)));
    warnings.extend(Warning::listing(
        "snp_excluded",
        "SNPs that qc excludes",
        excluded_snps,
    ));
    let excluded_samples = excluded_samples
        .into_iter()
        .map(|animal| Finding::new(ids.get(animal as usize)));
    let what = "Animals whose samples qc excludes, evaluated without their genotypes";
    warnings.extend(Warning::listing("sample_excluded", what, excluded_samples));
    Ok(genotypes.retain(&animals, &snps))
}

fn report_absent(genotypes: &Genotypes, limits: &Qc, warnings: &mut Vec<Warning>) -> Result<()> {
    let Genotypes { ids, chip, .. } = genotypes;
    let present: HashSet<String> = chip
        .snps
        .iter()
        .map(|snp| plain_chromosome(&snp.chromosome))
        .collect();
    if !limits.exclude_chromosomes.is_empty() && present.iter().all(String::is_empty) {
        let detail = "the genotypes name no chromosomes; send them with a map";
        return Err(Problem::request("qc.exclude_chromosomes", detail));
    }

    // A list may be kept from month to month, so a name that matches nothing is only reported.
    let chromosomes = limits
        .exclude_chromosomes
        .iter()
        .filter(|name| !present.contains(&plain_chromosome(name)));
    let snps = limits
        .exclude_snps
        .iter()
        .filter(|name| chip.names.find(name).is_none());

    let samples = limits
        .exclude_samples
        .iter()
        .filter(|id| ids.find(id).is_none());
    let absent = chromosomes.chain(snps).chain(samples).map(Finding::new);
    let what = "Chromosomes, SNPs and samples that qc excludes but the genotypes do not have";
    warnings.extend(Warning::listing("exclusion_not_found", what, absent));
    Ok(())
}
