//! The exact route and the approximate one, each from its start to its end.

use super::approximate::{Anchor, FirstSteps, Surroundings};
use super::approximations::Approximations;
use super::calibration::{Freedom, choose_sample};
use super::cost::{AFFORDABLE_WORK, is_affordable};
use super::known::KnownCovariances;
use super::options::{NewAnimalModel, Options, Reliabilities, ReliabilityMethod, Summary};
use super::sample::{Kind, Sample, animals_by_kind, sample_size, solve_counts};
use super::sampler::{Sampler, Wanted};
use super::{Approximation, ComponentModel, DirectionModel, exact, probes};
use crate::genetics::inputs::request::name_of;
use crate::genetics::model::design::MixedModel;
use crate::genetics::model::relationship::VariancesInGroups;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::add_scaled;
use crate::problem::{Code, Problem, Result};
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

fn check_spreadable(model: MixedModel, method: ReliabilityMethod) -> Result<()> {
    let genomic = model.relationships.genomic.as_ref();
    let is_spread = genomic.is_some_and(|genomic| genomic.markers.calls.is_spread());
    if is_spread && matches!(method, ReliabilityMethod::Exact | ReliabilityMethod::Direct) {
        let detail = format!(
            "the reliabilities' method {} needs a dense matrix among the genotyped animals, and \
             cannot be spread over ranks: use blended or auto, or run without mpirun",
            name_of(method)
        );
        return Err(Problem::request("method", detail));
    }
    Ok(())
}

pub fn compute(
    model: MixedModel,
    options: Options,
    memory: u64,
    progress: &Progress,
) -> Result<Reliabilities> {
    model.design.check_linear()?;
    check_spreadable(model, options.method)?;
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
    let unexplained = |node: usize, j: usize| pev[(node, j)] / variances.of(node, j);
    let reliability = Matrix::from_fn(pev.rows(), pev.cols(), |node, j| {
        (1.0 - unexplained(node, j)).clamp(0.0, 1.0)
    });

    let mut for_new_animals = NewAnimalModel::default();
    if let Some((kind, animals)) = animals_by_kind(model)
        .pop()
        .filter(|_| model.relationships.genomic.is_some())
    {
        let sample = |j: usize| Sample {
            kind,
            nodes: animals.clone(),
            exact: animals.iter().map(|&node| unexplained(node, j)).collect(),
        };
        let steps = FirstSteps::new(model, variances.surroundings(memory, progress))?;
        for_new_animals = new_animal_model(
            model,
            steps,
            &Vec::from_iter((0..pev.cols()).map(sample)),
            &variances,
        );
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
    let components = model.design.components();
    progress.step("pedigree reliabilities")?;
    let variances = PriorVariances::new(model)?;
    let surroundings = variances.surroundings(memory, progress);
    let mut steps = FirstSteps::new(model, surroundings)?;
    let mut approximations = steps.finish(options, surroundings)?;

    let kinds = animals_by_kind(model);
    let mut samples = Vec::from_iter(
        components
            .iter()
            .map(|_| Vec::from_iter(kinds.iter().map(|(kind, _)| Sample::empty(*kind)))),
    );
    if options.calibrate {
        let errors = solve_samples(
            &mut samples,
            &kinds,
            model,
            &steps,
            &mut approximations,
            progress,
        )?;
        let mut errors = errors.into_iter();
        for sample in samples.iter_mut().flatten() {
            let of_nodes = sample.nodes.iter().zip(&mut errors);
            sample.exact = of_nodes
                .map(|(&node, error)| error / variances.of_deviation[node])
                .collect();
        }
    }

    let mut reliability = Matrix::zeros(model.relationships.nodes(), components.len());
    let mut calibration = Vec::new();
    let mut last_samples = Vec::new();
    for (j, (component, mut samples)) in components.iter().zip(samples).enumerate() {
        let approximation = |node: usize| approximations.of(node, j);

        for (sample, (_, animals)) in samples.iter().zip(&kinds) {
            let report = sample.correct(animals, &approximation, component, |node, value| {
                reliability[(node, j)] = value
            });
            if options.calibrate {
                calibration.push(report);
            }
        }
        last_samples.extend(samples.pop());
    }

    let pev = Matrix::from_fn(reliability.rows(), reliability.cols(), |node, j| {
        (1.0 - reliability[(node, j)]) * variances.of(node, j)
    });
    let for_new_animals = new_animal_model(model, steps, &last_samples, &variances);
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
        scheme: model.relationships.genomic.as_ref().map(|_| options.scheme),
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

/// Gives each component's samples their animals, and lists them all.
fn choose_samples(
    samples: &mut [Vec<Sample>],
    kinds: &[(Kind, Vec<usize>)],
    size: usize,
    approximations: &Approximations,
) -> Vec<Wanted> {
    let mut wanted = Vec::new();
    for (component, samples) in samples.iter_mut().enumerate() {
        for (sample, (_, animals)) in samples.iter_mut().zip(kinds) {
            sample.nodes = choose_sample(animals, size, |node| {
                approximations.of(node, component).total()
            });
            wanted.extend(sample.nodes.iter().map(|&node| Wanted { node, component }));
        }
    }
    wanted
}

/// Gives the samples their animals, and returns their error variances in units of the genetic ones.
/// The approximations get their shared part on the way.
fn solve_samples(
    samples: &mut [Vec<Sample>],
    kinds: &[(Kind, Vec<usize>)],
    model: MixedModel,
    steps: &FirstSteps,
    approximations: &mut Approximations,
    progress: &Progress,
) -> Result<Vec<f64>> {
    progress.step("calibration")?;
    let sampler = Sampler::new(model, progress)?;
    let size = sample_size(model);
    let mut wanted = choose_samples(samples, kinds, size, approximations);
    let directions = &steps.pedigree.directions;
    let shared = approximations.solve_shared(directions, &sampler, &wanted, progress)?;

    progress.step("calibration")?;
    let solves = solve_counts(model, wanted.len());
    if *solves.end() < wanted.len() {
        let known = KnownCovariances::new(shared).with_step_3(
            steps,
            model.relationships,
            &wanted,
            progress,
        )?;
        let probed = probes::error_variances(&sampler, &wanted, &known, solves, progress)?;
        tracing::debug!(values = wanted.len(), solves = probed.solves, "calibrated");
        return Ok(probed.variances);
    }
    // Only probes need their animals beforehand. With the shared part, a sample covers more.
    wanted = choose_samples(samples, kinds, size, approximations);
    sampler.error_variances(&wanted, progress)
}

/// k·σ²u: what each error variance is a share of.
struct PriorVariances {
    in_groups: VariancesInGroups,
    /// For each node, k: what the groups leave of its diagonal.
    of_deviation: Vec<f64>,
    /// For each component.
    genetic: Vec<f64>,
}

impl PriorVariances {
    fn new(model: MixedModel) -> Result<Self> {
        let in_groups = model.relationships.variances_in_groups()?;
        let mut of_deviation = model.relationships.reference_variances();
        add_scaled(&mut of_deviation, -1.0, &in_groups.of_reference);

        let genetic = model
            .design
            .components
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

    fn surroundings<'a>(&'a self, memory: u64, progress: &'a Progress) -> Surroundings<'a> {
        Surroundings {
            in_groups: &self.in_groups.of_reference,
            memory,
            progress,
        }
    }
}

/// `samples` has, for each component, the kind of animal that is most like a new one.
fn new_animal_model(
    model: MixedModel,
    steps: FirstSteps,
    samples: &[Sample],
    variances: &PriorVariances,
) -> NewAnimalModel {
    if steps.directions.is_empty() {
        return NewAnimalModel::default();
    }

    let rows = model.relationships.genotype_rows();
    let component = |(shares, sample): (Vec<f64>, &Sample)| {
        let approximation = |node: usize| {
            Approximation::mixed(&shares, |at| {
                steps.directions[steps.anchors[at].direction]
                    .genotyped
                    .blended[rows[node] as usize]
            })
        };
        // New animals lie outside a sample with records, and may lie outside a young one.
        let freedom = if sample.kind == Kind::Young {
            Freedom::Line
        } else {
            Freedom::Level
        };
        ComponentModel {
            correction: sample.fit(&approximation, freedom).correction,
            shares,
        }
    };
    let components = steps
        .shares()
        .times(&steps.on_anchors)
        .to_rows()
        .into_iter()
        .zip(samples)
        .map(component)
        .collect();

    let narrowed = |values: &[f64]| values.iter().map(|&value| value as f32).collect();
    let direction = |anchor: Anchor| DirectionModel {
        errors: anchor.errors,
        pedigree: narrowed(&steps.directions[anchor.direction].pedigree),
    };
    NewAnimalModel {
        directions: steps.anchors.into_iter().map(direction).collect(),
        components,
        base_variance: narrowed(&variances.in_groups.inherited),
    }
}

/// For each component, of the direction that has most of its variance.
fn genomic_step_among(model: &NewAnimalModel) -> Vec<String> {
    let among = |component: &ComponentModel| {
        let shares = component.shares.iter().zip(&model.directions);
        let (_, main) = shares.max_by(|a, b| a.0.total_cmp(b.0))?;
        Some(if main.errors.is_among_animals() {
            "animals"
        } else {
            "snps"
        })
    };
    model
        .components
        .iter()
        .filter_map(among)
        .map(String::from)
        .collect()
}
