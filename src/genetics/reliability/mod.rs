//! Reliabilities: 1 − PEV/(k·σ²u), kept within 0 and 1, where k is G_w's diagonal for a genotyped animal and A's
//! for the others. With groups, both PEV and k are those of the deviation from the groups.

mod calibration;
mod exact;
mod genomic;
mod propagation;
mod snp_errors;
mod steps;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use calibration::{Calibration, Correction};
use calibration::{Freedom, choose_sample};
use exact::Sampler;
pub use genomic::{Among, Errors, MarkerErrors};
use propagation::Matings;
pub use snp_errors::SnpErrors;
pub use steps::Approximation;
use steps::Steps;

use super::model::{Component, MixedModel};
use super::pedigree::{NONE, progeny_counts};
use super::plan::{Plan, check_fit};
use crate::numerics::matrix::Matrix;
use crate::problem::{Code, Result};
use crate::progress::Progress;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum ReliabilityMethod {
    /// Exact where that is affordable, else blended.
    #[default]
    Auto,
    Exact,
    Blended,
    Direct,
}

/// How genomic information is passed on to animals without genotypes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub enum Scheme {
    A,
    B,
    C,
    D,
    #[default]
    E,
}

#[derive(Clone, Copy)]
pub struct Options {
    pub method: ReliabilityMethod,
    pub scheme: Scheme,
    pub calibrate: bool,
}

/// `auto` is exact up to this many multiplications in the factor, about half a minute of work in all,
const AFFORDABLE_WORK: f64 = 5e11;
/// and does not even order more equations than this.
const AFFORDABLE_EQUATIONS: usize = 1_000_000;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = ReliabilitySummary)]
pub struct Summary {
    /// What `auto` came to.
    pub method: ReliabilityMethod,
    /// Null where it plays no part.
    pub scheme: Option<Scheme>,
    pub components: Vec<Component>,
    /// `animals` or `snps`, for each component: where step 3 worked.
    pub genomic_step_among: Vec<String>,
    /// Empty for exact or uncalibrated values.
    pub calibration: Vec<Calibration>,
    /// The largest estimated root mean square error of a reliability: 0 when exact, null when not calibrated.
    pub estimated_error: Option<f64>,
}

/// What a new animal's reliability needs, for one component.
pub struct NewAnimalModel {
    pub errors: MarkerErrors,
    /// Step 1, at every node.
    pub pedigree: Vec<f32>,
    pub correction: Correction,
    /// At every node, the groups' part of its variance. Empty unless groups are part of A.
    pub base_variance: Vec<f32>,
}

pub struct Reliabilities {
    /// Both have a row per node and a column per component.
    pub pev: Matrix,
    pub reliability: Matrix,
    /// Empty without genotypes.
    pub for_new_animals: Vec<NewAnimalModel>,
    pub summary: Summary,
}

/// The bytes that a job needs, as far as that is known before it starts. Refuses what cannot fit.
pub fn memory(plan: &Plan, method: ReliabilityMethod, limit: u64) -> Result<u64> {
    let (sizes, width) = (&plan.sizes, plan.sizes.values_per_animal);
    let genotyped = if plan.shape.is_some() { sizes.genotyped } else { 0 };
    let (among_snps, among_animals) = (SnpErrors::bytes_to_make(sizes.snps), genomic::bytes_among(genotyped));
    let among = match method {
        ReliabilityMethod::Direct => among_animals,
        _ if genotyped <= sizes.snps => among_animals,
        _ => among_snps,
    };
    let base =
        plan.memory() + (100 + 64 * width * width) as u64 * sizes.animals as u64 + among / 5 * (width as u64 - 1);
    let (approximate, exact) = (base + among, base + 32 * (genotyped as u64 * width as u64).pow(2));
    if method == ReliabilityMethod::Exact {
        check_fit(exact, limit, "the method blended needs far less").map_err(|problem| problem.at("method"))?;
    }
    // Animals without information drop out of step 3, so the job itself judges whether that fits.
    Ok(if method == ReliabilityMethod::Exact || is_affordable(genotyped, sizes.animals, width) {
        exact.max(approximate)
    } else {
        approximate
    }
    .min(limit))
}

fn is_affordable(genotyped: usize, nodes: usize, width: usize) -> bool {
    ((genotyped * width) as f64).powi(3) / 6.0 <= AFFORDABLE_WORK && nodes * width <= AFFORDABLE_EQUATIONS
}

pub fn compute(model: MixedModel, options: Options, memory: u64, progress: &Progress) -> Result<Reliabilities> {
    let MixedModel { design, relationships } = model;
    let genotyped = relationships.genomic.as_ref().map_or(0, |genomic| genomic.len());
    let exact = match options.method {
        ReliabilityMethod::Exact => exact::all(model, f64::INFINITY, memory, progress)?,
        ReliabilityMethod::Auto if is_affordable(genotyped, relationships.nodes(), model.width()) => {
            match exact::all(model, AFFORDABLE_WORK, memory, progress) {
                Err(problem) if matches!(problem.code, Code::NotEnoughMemory | Code::NotPositiveDefinite) => None,
                outcome => outcome?,
            }
        }
        _ => None,
    };
    let method = match (options.method, &exact) {
        (_, Some(_)) => ReliabilityMethod::Exact,
        (ReliabilityMethod::Auto, None) => ReliabilityMethod::Blended,
        (method, None) => method,
    };
    let components = design.components();
    let in_groups = relationships.reference_variance_in_groups();
    let variances = deviation_variances(model, &in_groups);
    let summary = Summary {
        method,
        scheme: (exact.is_none() && genotyped > 0).then_some(options.scheme),
        components: components.clone(),
        genomic_step_among: Vec::new(),
        calibration: Vec::new(),
        estimated_error: (exact.is_some() || options.calibrate).then_some(0.0),
    };
    let zeros = Matrix::zeros(relationships.nodes(), components.len());
    let mut result = Reliabilities {
        pev: exact.unwrap_or_else(|| zeros.clone()),
        reliability: zeros,
        for_new_animals: Vec::new(),
        summary,
    };
    let scale = |node: usize, j: usize| variances[node] * components[j].variance;
    if method == ReliabilityMethod::Exact {
        result.reliability = Matrix::from_fn(variances.len(), components.len(), |node, j| {
            (1.0 - result.pev[(node, j)] / scale(node, j)).clamp(0.0, 1.0)
        });
    }
    if method != ReliabilityMethod::Exact || genotyped > 0 {
        approximate(model, Options { method, ..options }, &in_groups, &mut result, memory, progress)?;
    }
    if method != ReliabilityMethod::Exact {
        result.pev = Matrix::from_fn(variances.len(), components.len(), |node, j| {
            (1.0 - result.reliability[(node, j)]) * scale(node, j)
        });
    }
    Ok(result)
}

/// k.
fn deviation_variances(model: MixedModel, in_groups: &[f64]) -> Vec<f64> {
    let whole = model.relationships.reference_variances();
    whole.into_iter().zip(in_groups).map(|(variance, in_groups)| variance - in_groups).collect()
}

const KINDS: [&str; 3] = ["not_genotyped", "genotyped", "young_genotyped"];

/// The animals of each kind. Young ones have neither records nor progeny, like the new animals that are predicted.
fn kinds(model: MixedModel) -> [Vec<usize>; 3] {
    let (population, rows) = (&model.relationships.population, model.relationships.genotype_rows());
    let (records, progeny, mut kinds) =
        (model.design.record_counts(), progeny_counts(&population.parents), <[Vec<usize>; 3]>::default());
    population.animals().for_each(|node| {
        kinds[if rows[node] == NONE { 0 } else { 1 + usize::from(records[node] + progeny[node] == 0) }].push(node)
    });
    if kinds[2].len() < 12 {
        let young = std::mem::take(&mut kinds[2]);
        kinds[1].extend(young);
    }
    kinds
}

/// From 24 animals of each kind up to 120, as cheaply as the model solves.
fn sample_size(model: MixedModel) -> usize {
    let calls = model.relationships.genomic.as_ref().map_or(0, |genomic| genomic.len() * genomic.markers.snps());
    let work = (model.relationships.nodes() + model.design.records() + calls / 1000) * model.width().pow(2);
    (10_000_000 / work.max(1)).clamp(24, 120)
}

/// Runs the seven steps. After an exact job it runs only those that new animals need, and calibrates them on its values.
fn approximate(
    model: MixedModel,
    options: Options,
    in_groups: &[f64],
    result: &mut Reliabilities,
    memory: u64,
    progress: &Progress,
) -> Result<()> {
    let MixedModel { design, relationships } = model;
    let (places, is_exact) = (&design.genetic.places, options.method == ReliabilityMethod::Exact);
    progress.step("pedigree reliabilities")?;
    let matings = Matings::new(&relationships.population.animal_parents(), &relationships.additive.sampling);
    let (own, covariance) = (design.own_information(), design.genetic.covariance.submatrix(places, places));
    // With one component, step 4 would only give back what step 1 started from.
    let mut single = (places.len() == 1).then(|| own.clone().scaled(covariance[(0, 0)]).into_data());
    let pedigree = matings.forward(own, &covariance, progress)?.reliability;
    let (kinds, variances, rows) = (kinds(model), deviation_variances(model, in_groups), relationships.genotype_rows());
    let of_deviations = relationships.pedigree_of_deviations();
    let additive = of_deviations.as_ref().unwrap_or(&relationships.additive);
    let sampler = (options.calibrate && !is_exact).then(|| Sampler::new(model, progress)).transpose()?;

    for (j, component) in design.components().into_iter().enumerate() {
        let steps = Steps { additive, in_groups, matings: &matings, pedigree: pedigree.column(j), memory, progress };
        let genotyped = relationships
            .genomic
            .as_deref()
            .map(|genomic| steps.genotyped(genomic).map(|found| (genomic, found)))
            .transpose()?;
        let mut values = Vec::new();
        if !is_exact {
            let direct = genotyped
                .as_ref()
                .filter(|_| options.method == ReliabilityMethod::Direct)
                .map(|(genomic, found)| steps.direct(genomic, found))
                .transpose()?;
            progress.step("other animals")?;
            let mut weights = single.take().map_or_else(|| steps.own_weights(), Ok)?;
            let step3 =
                genotyped.as_ref().map(|(genomic, found)| (genomic, found, direct.as_ref().unwrap_or(&found.blended)));
            if let Some((genomic, found, step3)) = step3 {
                weights = steps.with_genomic_weights(weights, options.scheme, genomic, found, step3)?;
            }
            values = steps.everyone(&weights)?;
            step3.iter().for_each(|(genomic, _, step3)| {
                genomic.nodes.iter().zip(*step3).for_each(|(&node, &own)| values[node as usize] = own)
            });
        }

        let mut for_new = Correction::default();
        for (kind, animals) in
            kinds.iter().enumerate().filter(|(kind, animals)| !animals.is_empty() && (*kind > 0 || !is_exact))
        {
            let (sample, exact): (Vec<usize>, Vec<f64>) = match &sampler {
                Some(sampler) => {
                    progress.step("calibration")?;
                    let sample = choose_sample(animals.clone(), sample_size(model), |node| values[node].total());
                    let errors = sampler.errors(&sample, places[j], progress)?;
                    sample
                        .into_iter()
                        .zip(errors)
                        .map(|(node, pev)| (node, pev / (variances[node] * component.variance)))
                        .unzip()
                }
                None => {
                    animals.iter().filter(|_| is_exact).map(|&node| (node, 1.0 - result.reliability[(node, j)])).unzip()
                }
            };
            let fit = |value: &dyn Fn(usize) -> Approximation, freedom| {
                let pairs = sample.iter().map(|&node| value(node)).zip(exact.iter().copied());
                calibration::fit(&Vec::from_iter(pairs), freedom)
            };
            if let Some((_, found)) = genotyped.as_ref().filter(|_| kind > 0) {
                // New animals lie outside a sample with records, and may lie outside a young one.
                let freedom = if kind == 1 { Freedom::Level } else { Freedom::Line };
                for_new = fit(&|node| found.blended[rows[node] as usize], freedom).0;
            }
            if is_exact {
                continue;
            }
            let (correction, [error_before, mut estimated_error]) = fit(&|node| values[node], Freedom::Curve);
            animals.iter().for_each(|&node| result.reliability[(node, j)] = correction.reliability(values[node]));
            if sample.len() == animals.len() {
                sample
                    .iter()
                    .zip(&exact)
                    .for_each(|(&node, exact)| result.reliability[(node, j)] = (1.0 - exact).clamp(0.0, 1.0));
                estimated_error = 0.0;
            }
            if let Some(largest) = &mut result.summary.estimated_error {
                *largest = largest.max(estimated_error);
                let (term, trait_name) = (component.term.clone(), component.trait_name.clone());
                result.summary.calibration.push(Calibration {
                    term,
                    trait_name,
                    animals: KINDS[kind].into(),
                    sample: sample.len(),
                    error_before,
                    estimated_error,
                });
            }
        }
        if let Some((_, found)) = genotyped {
            result
                .summary
                .genomic_step_among
                .push(if found.errors.is_among_animals() { "animals" } else { "snps" }.into());
            let pedigree = steps.pedigree.iter().map(|&reliability| reliability as f32).collect();
            let base_variance =
                relationships.inherited_variance_in_groups().into_iter().map(|variance| variance as f32).collect();
            result.for_new_animals.push(NewAnimalModel {
                errors: found.errors,
                pedigree,
                correction: for_new,
                base_variance,
            });
        }
    }
    Ok(())
}
