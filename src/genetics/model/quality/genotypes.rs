//! Call rates, allele frequencies and Hardy–Weinberg proportions of one genotype file.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::inputs::genotypes::{Genotypes, Tally};
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::Coding;
use crate::numerics::statistics::mean;
use crate::problem::Result;
use crate::warning::{Finding, Warning};

/// Heterozygotes this far from their expected share point to a bad assay.
const HETEROZYGOTE_GAP: f64 = 0.15;
/// The chi-square of one degree of freedom that chance passes once in a million SNPs.
const UNLIKELY: f64 = 23.93;

pub struct SnpQuality {
    pub call_rate: f64,
    /// The rest is `None` without calls.
    pub frequency: Option<f64>,
    pub heterozygosity: Option<f64>,
    pub hardy_weinberg_chi_square: Option<f64>,
}

pub struct SampleQuality {
    pub call_rate: f64,
    pub heterozygosity: Option<f64>,
}

pub struct GenotypeTables {
    pub snps: Vec<SnpQuality>,
    pub samples: Vec<SampleQuality>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GenotypeReport {
    pub animals: usize,
    pub snps: usize,
    /// False where SNPs are known only by their position in the file.
    pub snps_named: bool,
    pub call_rate: f64,
    pub lowest_animal_call_rate: f64,
    pub lowest_snp_call_rate: f64,
    pub mean_maf: f64,
    pub monomorphic_snps: usize,
}

impl GenotypeTables {
    pub fn new(genotypes: &Genotypes) -> Result<Self> {
        let calls = &genotypes.calls;
        let animals = genotypes.calls.rows();
        let snps = genotypes.calls.cols();
        let twos = calls
            .transposed_times(Coding::Twos, &Matrix::ones(animals))?
            .into_data();
        let snp = |(tally, twos): (Tally, f64)| {
            let heterozygosity =
                (tally.called > 0.0).then(|| (tally.copies - 2.0 * twos) / tally.called);
            let expected = tally.frequency().map(|p| 2.0 * p * (1.0 - p));
            let chi_square = |(found, expected): (f64, f64)| {
                if expected > 0.0 {
                    tally.called * (1.0 - found / expected).powi(2)
                } else {
                    0.0
                }
            };

            let hardy_weinberg_chi_square = heterozygosity.zip(expected).map(chi_square);
            SnpQuality {
                call_rate: tally.called / animals as f64,
                frequency: tally.frequency(),
                heterozygosity,
                hardy_weinberg_chi_square,
            }
        };

        let copies = calls.times(Coding::Filled(&vec![0.0; snps]), &Matrix::ones(snps))?;
        let ones = copies.plus(-2.0, &calls.times(Coding::Twos, &Matrix::ones(snps))?);
        let sample = |(call_rate, ones): (f64, f64)| SampleQuality {
            call_rate,
            heterozygosity: (call_rate > 0.0).then(|| ones / (call_rate * snps as f64)),
        };
        Ok(Self {
            snps: genotypes
                .tallies()?
                .into_iter()
                .zip(twos)
                .map(snp)
                .collect(),
            samples: genotypes
                .call_rates()?
                .into_iter()
                .zip(ones.into_data())
                .map(sample)
                .collect(),
        })
    }

    pub fn report(&self, genotypes: &Genotypes, warnings: &mut Vec<Warning>) -> GenotypeReport {
        let autosomal = (0..self.snps.len()).filter(|&at| !genotypes.chip.is_sex_linked(at));
        let departures = autosomal.filter_map(|at| {
            let name = genotypes.chip.names.get(at);
            let snp = &self.snps[at];
            let found = snp.heterozygosity?;
            let expected = snp.frequency.map(|p| 2.0 * p * (1.0 - p))?;
            let departs = (found - expected).abs() > HETEROZYGOTE_GAP
                && snp.hardy_weinberg_chi_square? > UNLIKELY;
            departs.then(|| {
                Finding::new(name)
                    .noting(format!("{found:.3} heterozygous, {expected:.3} expected"))
            })
        });

        warnings.extend(Warning::listing(
            "hardy_weinberg",
            "SNPs far from Hardy-Weinberg proportions, kept",
            departures,
        ));

        let rates: Vec<f64> = self.samples.iter().map(|sample| sample.call_rate).collect();
        let minor: Vec<f64> = self
            .snps
            .iter()
            .filter_map(|snp| snp.frequency)
            .map(|p| p.min(1.0 - p))
            .collect();

        GenotypeReport {
            animals: self.samples.len(),
            snps: self.snps.len(),
            snps_named: genotypes.chip.named,
            call_rate: mean(&rates),
            lowest_animal_call_rate: rates.iter().copied().fold(1.0, f64::min),
            lowest_snp_call_rate: self
                .snps
                .iter()
                .map(|snp| snp.call_rate)
                .fold(1.0, f64::min),
            mean_maf: mean(&minor),
            monomorphic_snps: minor.iter().filter(|&&maf| maf == 0.0).count(),
        }
    }
}
