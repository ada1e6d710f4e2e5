//! The exact route and the approximate one, each from its start to its end.

use super::calibration::{Correction, Freedom, choose_sample};
use super::cost::{AFFORDABLE_WORK, is_affordable};
use super::exact::{self, Sampler};
use super::options::{NewAnimalModel, Options, Reliabilities, ReliabilityMethod, Summary};
use super::sample::{Kind, Sample, animals_by_kind, sample_size};
use super::steps::{Genotyped, PedigreeStep, Steps};
use crate::genetics::model::design::MixedModel;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::add_scaled;
use crate::problem::{Code, Result};
use crate::progress::Progress;

/// The exact error variances, where the method asks for them or they are affordable.
fn exact_errors(
    model: MixedModel,
    method: ReliabilityMethod,
    memory: u64,
    progress: &Progress,
) -> Result<Option<Matrix>> {
    let genotyped = model
        .relationships
        .genomic
        .as_ref()
        .map_or(0, |genomic| genomic.len());
    match method {
        ReliabilityMethod::Exact => exact::all(model, f64::INFINITY, memory, progress),
        ReliabilityMethod::Auto
            if is_affordable(genotyped, model.relationships.nodes(), model.width()) =>
        {
            match exact::all(model, AFFORDABLE_WORK, memory, progress) {
                Err(problem)
                    if matches!(
                        problem.code,
                        Code::NotEnoughMemory | Code::NotPositiveDefinite
                    ) =>
                {
                    Ok(None)
                }
                outcome => outcome,
            }
        }
        _ => Ok(None),
    }
}

pub fn compute(
    model: MixedModel,
    options: Options,
    memory: u64,
    progress: &Progress,
) -> Result<Reliabilities> {
    match exact_errors(model, options.method, memory, progress)? {
        Some(pev) => from_exact_errors(model, pev, memory, progress),
        None => approximate(model, options, memory, progress),
    }
}

/// New animals still need the first steps of the approximation, which are calibrated on the exact
/// values.
fn from_exact_errors(
    model: MixedModel,
    pev: Matrix,
    memory: u64,
    progress: &Progress,
) -> Result<Reliabilities> {
    let variances = PriorVariances::new(model)?;
    let reliability = Matrix::from_fn(pev.rows(), pev.cols(), |node, j| {
        (1.0 - pev[(node, j)] / variances.of(node, j)).clamp(0.0, 1.0)
    });

    let mut for_new_animals = Vec::new();
    if let Some(genomic) = model.relationships.genomic.as_deref() {
        let pedigree = PedigreeStep::new(model, progress)?;
        let kinds = animals_by_kind(model);
        for j in 0..pev.cols() {
            let steps = pedigree.later_steps(j, &variances.in_groups, memory, progress);
            let genotyped = steps.genotyped(genomic)?;
            let sample = |(kind, animals): &(Kind, Vec<usize>)| Sample {
                kind: *kind,
                nodes: animals.clone(),
                exact: animals
                    .iter()
                    .map(|&node| 1.0 - reliability[(node, j)])
                    .collect(),
            };

            for_new_animals.push(new_animal_model(
                model,
                &steps,
                genotyped,
                kinds.last().map(sample),
            )?);
        }
    }

    let summary = Summary {
        method: ReliabilityMethod::Exact,
        scheme: None,
        components: model.design.components(),
        genomic_step_among: genomic_step_among(&for_new_animals),
        calibration: Vec::new(),
        estimated_error: Some(0.0),
    };
    Ok(Reliabilities {
        pev,
        reliability,
        for_new_animals,
        summary,
    })
}

pub(super) fn approximate(
    model: MixedModel,
    options: Options,
    memory: u64,
    progress: &Progress,
) -> Result<Reliabilities> {
    let genomic = model.relationships.genomic.as_deref();
    let components = model.design.components();
    let variances = PriorVariances::new(model)?;
    let pedigree = PedigreeStep::new(model, progress)?;
    let kinds = animals_by_kind(model);
    let sampler = options
        .calibrate
        .then(|| Sampler::new(model, progress))
        .transpose()?;

    let mut reliability = Matrix::zeros(model.relationships.nodes(), components.len());
    let mut calibration = Vec::new();
    let mut for_new_animals = Vec::new();
    for (j, component) in components.iter().enumerate() {
        let steps = pedigree.later_steps(j, &variances.in_groups, memory, progress);
        let genotyped = genomic
            .map(|genomic| steps.genotyped(genomic))
            .transpose()?;
        let approximations = steps.all_animals(genomic.zip(genotyped.as_ref()), options)?;

        let mut last_sample = None;
        for (kind, animals) in &kinds {
            let mut sample = Sample {
                kind: *kind,
                nodes: Vec::new(),
                exact: Vec::new(),
            };
            if let Some(sampler) = &sampler {
                progress.step("calibration")?;
                sample.nodes = choose_sample(animals.clone(), sample_size(model), |node| {
                    approximations[node].total()
                });
                let errors =
                    sampler.errors(&sample.nodes, model.design.genetic.places[j], progress)?;
                sample.exact = sample
                    .nodes
                    .iter()
                    .zip(errors)
                    .map(|(&node, pev)| pev / variances.of(node, j))
                    .collect();
            }

            let report = sample.correct(animals, &approximations, component, |node, value| {
                reliability[(node, j)] = value
            });
            if options.calibrate {
                calibration.push(report);
            }
            last_sample = Some(sample);
        }

        if let Some(genotyped) = genotyped {
            for_new_animals.push(new_animal_model(model, &steps, genotyped, last_sample)?);
        }
    }

    let pev = Matrix::from_fn(reliability.rows(), reliability.cols(), |node, j| {
        (1.0 - reliability[(node, j)]) * variances.of(node, j)
    });
    let largest_error = calibration
        .iter()
        .map(|report| report.estimated_error)
        .fold(0.0, f64::max);

    let summary = Summary {
        method: if options.method == ReliabilityMethod::Auto {
            ReliabilityMethod::Blended
        } else {
            options.method
        },
        scheme: genomic.map(|_| options.scheme),
        components,
        genomic_step_among: genomic_step_among(&for_new_animals),
        calibration,
        estimated_error: options.calibrate.then_some(largest_error),
    };

    Ok(Reliabilities {
        pev,
        reliability,
        for_new_animals,
        summary,
    })
}

/// k·σ²u: what each error variance is a share of.
struct PriorVariances {
    /// For each node, the groups' part of its diagonal, and k, which is the rest.
    in_groups: Vec<f64>,
    of_deviation: Vec<f64>,
    /// For each component.
    genetic: Vec<f64>,
}

impl PriorVariances {
    fn new(model: MixedModel) -> Result<Self> {
        let in_groups = model.relationships.reference_variance_in_groups()?;
        let mut of_deviation = model.relationships.reference_variances();
        add_scaled(&mut of_deviation, -1.0, &in_groups);
        let genetic = model
            .design
            .components()
            .iter()
            .map(|component| component.variance)
            .collect();
        Ok(Self {
            in_groups,
            of_deviation,
            genetic,
        })
    }

    fn of(&self, node: usize, j: usize) -> f64 {
        self.of_deviation[node] * self.genetic[j]
    }
}

/// `sample` is of the kind of animal that is most like a new one.
fn new_animal_model(
    model: MixedModel,
    steps: &Steps,
    genotyped: Genotyped,
    sample: Option<Sample>,
) -> Result<NewAnimalModel> {
    let rows = model.relationships.genotype_rows();
    let mut correction = Correction::default();
    if let Some(sample) = sample.filter(|sample| sample.kind != Kind::NotGenotyped) {
        // New animals lie outside a sample with records, and may lie outside a young one.
        let freedom = if sample.kind == Kind::Young {
            Freedom::Line
        } else {
            Freedom::Level
        };
        correction = sample
            .fit(&|node| genotyped.blended[rows[node] as usize], freedom)
            .correction;
    }

    let narrowed = |values: &[f64]| values.iter().map(|&value| value as f32).collect();
    Ok(NewAnimalModel {
        errors: genotyped.errors,
        pedigree: narrowed(&steps.pedigree),
        correction,
        base_variance: narrowed(&model.relationships.inherited_variance_in_groups()?),
    })
}

pub(super) fn genomic_step_among(models: &[NewAnimalModel]) -> Vec<String> {
    let among = |model: &NewAnimalModel| {
        if model.errors.is_among_animals() {
            "animals"
        } else {
            "snps"
        }
    };
    models.iter().map(among).map(String::from).collect()
}
