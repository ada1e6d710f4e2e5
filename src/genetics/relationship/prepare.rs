//! From checked data to relationships: groups, inbreeding, QC, tuning, and the method's form of G.

use std::sync::Arc;

use super::apy::{Apy, choose_core};
use super::genotyped::{self, Checked};
use super::{Additive, Form, Genomic, GenomicReport, Relationships, Subset, additive};
use crate::genetics::data::Table;
use crate::genetics::genotypes::{Genotypes, Markers};
use crate::genetics::identifiers::find_respelt;
use crate::genetics::model::Records;
use crate::genetics::pedigree::inbreeding::{Variances, variances};
use crate::genetics::pedigree::{Herdbook, NONE, Population, known, with_ancestors};
use crate::genetics::plan::{Plan, Shape};
use crate::genetics::request::{GroupModel, Model, Tuning};
use crate::numerics::cg::{self, Functions};
use crate::numerics::dense::inverse;
use crate::numerics::matrix::Matrix;
use crate::numerics::statistics::mean;
use crate::numerics::vector::dot;
use crate::problem::{Code, Problem, Result, some_of};
use crate::progress::Progress;
use crate::warning::{Finding, Warning};

const GROUP_COVARIANCE: &str = "model.unknown_parents.covariance";

/// What relationships are made from.
pub struct Sources<'a> {
    pub herdbook: Option<Herdbook>,
    pub genotypes: Vec<Genotypes>,
    pub frequencies: Option<Table>,
    /// Which animals have records matters only where the plan says so.
    pub records: &'a Records,
}

impl Relationships {
    pub fn prepare(plan: &Plan, mut sources: Sources, progress: &Progress) -> Result<Self> {
        progress.step("pedigree")?;
        let model = &plan.request.model;
        let mut warnings = Vec::new();
        let population = population_of(model, &mut sources, &mut warnings)?;

        let batches = std::mem::take(&mut sources.genotypes);
        let mut checked = None;
        if !batches.is_empty() && (plan.shape.is_some() || plan.estimates_group_covariance()) {
            progress.step("genotype quality")?;
            let frequencies = sources.frequencies.as_ref();
            checked = Some(genotyped::check(&plan.request, batches, frequencies, &population, &mut warnings)?);
        }

        progress.step("inbreeding")?;
        let (additive, inbreeding) = pedigree_relationships(plan, &population, checked.as_ref(), progress)?;

        let mut genomic = None;
        if let Some((checked, shape)) = checked.zip(plan.shape) {
            let prepared = genomic_relationships(plan, shape, checked, (&population, &additive), &sources, progress)?;
            genomic = Some(Arc::new(prepared));
        }
        let group_model = model.unknown_parents.as_ref().map(|unknown| unknown.model);
        Ok(Self { population, inbreeding, additive, group_model, genomic, warnings })
    }
}

/// The pedigree's animals, down to any depth that the model sets, and the genotyped ones.
fn population_of(model: &Model, sources: &mut Sources, warnings: &mut Vec<Warning>) -> Result<Population> {
    let no_pedigree = Herdbook::default();
    let book = sources.herdbook.as_ref().unwrap_or(&no_pedigree);
    let recorded = &sources.records.genetic.labels;
    for batch in &mut sources.genotypes {
        warnings.extend(genotyped::respell(batch, &book.ids));
    }
    let is_known = |id: &str| book.ids.find(id).is_some() || find_respelt(recorded, id).is_some();
    genotyped::check_identifiers(&sources.genotypes, is_known)?;

    let kept = model.pedigree_depth.map(|depth| {
        let genotyped = sources.genotypes.iter().flat_map(|batch| batch.ids.iter());
        let youngest = recorded.iter().chain(genotyped).filter_map(|id| find_respelt(&book.ids, id));
        with_ancestors(&book.parents, youngest, depth)
    });
    let (mut population, about_groups) = Population::new(book, model.unknown_parents.as_ref(), kept.as_deref())?;
    warnings.extend(about_groups);
    if kept.is_some() {
        let is_cut = |&at: &usize| population.ids.find(book.ids.get(at)).is_none() && !book.is_unknown_code(at);
        let cut = (0..book.ids.len()).filter(is_cut).map(|at| Finding::new(book.ids.get(at)).on_line(book.lines[at]));
        warnings.extend(Warning::listing("beyond_pedigree_depth", "Animals beyond the pedigree depth, left out", cut));
    }

    let added = genotyped::add_to_population(&sources.genotypes, &mut population)?;
    if sources.herdbook.is_some() {
        let what = "Genotyped animals without a pedigree row, added as founders";
        warnings.extend(Warning::listing("genotyped_without_row", what, added));
    }
    Ok(population)
}

/// The model's A, and the ordinary inbreeding coefficients.
fn pedigree_relationships(
    plan: &Plan,
    population: &Population,
    checked: Option<&Checked>,
    progress: &Progress,
) -> Result<(Additive, Vec<f64>)> {
    let (model, groups, parents) = (&plan.request.model, population.groups, population.animal_parents());
    let none = Matrix::default;
    let mut ordinary = variances(&parents, &none(), None, progress)?;
    let inbreeding = ordinary.total.iter().map(|variance| variance - 1.0).collect();
    if !model.inbreeding {
        let sampling = parents.iter().map(|&parents| 1.0 - known(parents).count() as f64 / 4.0).collect();
        ordinary = variances(&parents, &none(), Some(sampling), progress)?;
    }
    let Some(unknown) = &model.unknown_parents else {
        return Ok((Additive::new(parents, ordinary, none(), none()), inbreeding));
    };
    if unknown.model == GroupModel::Fixed {
        let zeros = Matrix::zeros(groups, groups);
        return Ok((Additive::new(parents, ordinary, zeros.clone(), zeros), inbreeding));
    }
    let base = match (&unknown.covariance, checked) {
        (Some(covariance), _) => Matrix::from_rows(covariance),
        (None, Some(checked)) if plan.estimates_group_covariance() => {
            let copy = Variances { sampling: ordinary.sampling.clone(), total: ordinary.total.clone() };
            metafounder_relationships(population, &Additive::new(parents.clone(), copy, none(), none()), checked)?
        }
        _ => Matrix::identity(groups),
    };
    let base_inverse = inverse(&base).ok_or_else(|| inestimable_metafounders("the estimate is singular"))?;
    let (parents, found) = match unknown.model {
        GroupModel::Encapsulated => {
            (population.parents.clone(), variances(&population.parents, &base, Some(ordinary.sampling), progress)?)
        }
        GroupModel::Metafounders => {
            (population.parents.clone(), variances(&population.parents, &base, None, progress)?)
        }
        _ => (parents, ordinary),
    };
    if let Some(node) = found.sampling.iter().position(|&variance| variance <= 0.0) {
        return Err(inestimable_metafounders("a variance of 2 or more leaves no Mendelian sampling")
            .about([population.ids.get(node)]));
    }
    Ok((Additive::new(parents, found, base, base_inverse), inbreeding))
}

fn inestimable_metafounders(why: &str) -> Problem {
    let detail =
        format!("the metafounders' relationships cannot be used, because {why}: give a covariance, or merge groups");
    Problem::new(Code::NotPositiveDefinite, detail).at(GROUP_COVARIANCE)
}

/// Γ = μμ', with μ = (P'A₂₂⁻¹P)⁻¹P'A₂₂⁻¹Z the groups' base frequencies by GLS, centred on one half and scaled as Z is.
fn metafounder_relationships(population: &Population, pedigree: &Additive, checked: &Checked) -> Result<Matrix> {
    let units = Matrix::unit_columns(population.len(), 0..population.groups);
    let fractions = additive::descend(&population.parents, units).gather(&checked.nodes);
    let weighted = Subset::new(pedigree, &checked.nodes)?.inverse_times(&fractions);
    let information = fractions.transposed_times(&weighted);
    let spread = inverse(&information).ok_or_else(|| {
        let unseen = (0..population.groups).filter(|&group| information[(group, group)] == 0.0);
        match unseen.map(|group| population.ids.get(group)).collect::<Vec<_>>() {
            unseen if unseen.is_empty() => {
                inestimable_metafounders("the genotyped animals cannot tell the groups apart")
            }
            unseen => inestimable_metafounders(&format!("no genotyped animal descends from {}", some_of(&unseen))),
        }
    })?;
    let means = checked.markers.transposed_times(&weighted.times(&spread));
    Ok(means.transposed_times(&means))
}

fn genomic_relationships(
    plan: &Plan,
    shape: Shape,
    checked: Checked,
    (population, pedigree): (&Population, &Additive),
    sources: &Sources,
    progress: &Progress,
) -> Result<Genomic> {
    progress.step("genomic relationships")?;
    let (method, Checked { nodes, mut markers, chip, uploaded, report }) = (&plan.request.method, checked);
    let (subset, weight) = (Subset::new(pedigree, &nodes)?, method.polygenic_weight);
    let tuning = (method.tuning == Some(Tuning::Means)).then(|| tune(plan, &mut markers, &subset)).transpose()?;
    let diagonal =
        markers.diagonal().iter().zip(subset.diagonal()).map(|(g, a)| (1.0 - weight) * g + weight * a).collect();
    let report = GenomicReport { qc: report, tuning, core_animals: None, principal_components: None };
    let mut genomic = Genomic { nodes, subset, markers, chip, uploaded, weight, diagonal, form: Form::Markers, report };
    genomic.form = match shape {
        Shape::Markers => Form::Markers,
        Shape::Inverse => Form::Inverse(genomic.dense_inverse(progress)?),
        Shape::Woodbury => genomic.woodbury(progress)?,
        Shape::Apy => {
            let core = choose_core(
                &method.core.clone().unwrap_or_default(),
                &genomic,
                population,
                &sources.records.recorded(),
            )?;
            Form::Apy(Apy::new(&genomic, core, &population.ids, progress)?)
        }
        Shape::Components => genomic.components(method.variance_explained.unwrap_or(1.0), progress)?,
        Shape::Equations => model_equations(plan, &mut genomic, population, pedigree, sources.herdbook.as_ref())?,
    };
    match &genomic.form {
        Form::Apy(apy) => genomic.report.core_animals = Some(apy.core_size()),
        Form::Components { scores, .. } => {
            genomic.report.principal_components = Some(scores.cols());
            let blend = |(i, a)| (1.0 - weight) * dot(scores.row(i), scores.row(i)) + weight * a;
            genomic.diagonal = genomic.subset.diagonal().into_iter().enumerate().map(blend).collect();
        }
        _ => {}
    }
    Ok(genomic)
}

/// Makes the mean diagonal and the overall mean of G equal those of A₂₂.
fn tune(plan: &Plan, markers: &mut Markers, subset: &Subset) -> Result<[f64; 2]> {
    let refuse = |why: String| {
        Err(Problem::data(format!("{why}: set tuning to none, or use observed allele frequencies")).at("method.tuning"))
    };
    let (ones, weight) = (Matrix::ones(subset.len()), plan.request.method.polygenic_weight);
    let sums = markers.transposed_times(&ones).into_data();
    let (g_mean, a_mean) =
        (dot(&sums, &sums) / (subset.len() as f64).powi(2), mean(subset.times(&ones).data()) / subset.len() as f64);
    let g_spread = mean(&markers.diagonal()) - g_mean;
    if g_spread <= 1e-10 {
        return refuse("G cannot be tuned, because the genotyped animals do not differ".into());
    }
    let b = (mean(&subset.diagonal()) - a_mean) / g_spread;
    let a = a_mean - b * g_mean;
    markers.tune(0.0, b);
    if a < 0.0 && (plan.needs_marker_form() || weight == 0.0) {
        return refuse(format!("tuning subtracts {:.3} from G, which this method's markers cannot express", -a));
    }
    if a < 0.0 {
        // Taking a multiple of 11' from a positive definite B leaves it so only while that multiple is below 1/(1'B⁻¹1).
        let column = |v: &[f64]| Matrix::from_slice(v, 1);
        let blended = |v: &[f64]| {
            markers.times(&markers.effects(&column(v))).scaled(1.0 - weight).plus(weight, &subset.times(&column(v)))
        };
        let system =
            Functions(|v: &[f64]| blended(v).into_data(), |v: &[f64]| subset.inverse_times(&column(v)).into_data());
        let mut x = vec![0.0; subset.len()];
        cg::solve(&system, ones.data(), &mut x, 20_000, &mut |state| Ok(state.residual < 1e-8))?;
        if -a * (1.0 - weight) * x.iter().sum::<f64>() >= 1.0 {
            return refuse(format!("tuning subtracts {:.3} from G, and leaves it not positive definite", -a));
        }
    }
    markers.tune(a, 1.0);
    Ok([a, b])
}

fn model_equations(
    plan: &Plan,
    genomic: &mut Genomic,
    population: &Population,
    pedigree: &Additive,
    book: Option<&Herdbook>,
) -> Result<Form> {
    let method = &plan.request.method;
    // Without a pedigree, a genotyped animal has its genomic equation alone.
    let genotyped_scale = method.genotyped_pedigree_scale.filter(|_| book.is_some());
    let mut scales = vec![1.0; pedigree.len()];
    genomic.nodes.iter().for_each(|&node| scales[node as usize] = genotyped_scale.unwrap_or(f64::INFINITY));
    if let Some((by_class, book)) = method.pedigree_scales.as_ref().zip(book) {
        let classes = book.column(&by_class.column, "method.pedigree_scales.column")?;
        for node in population.animals().filter(|&node| population.source[node] != NONE) {
            scales[node] =
                by_class.scales.get(classes.get(population.source[node] as usize)).copied().unwrap_or(scales[node]);
        }
    }
    let has_mean = method.genomic_mean_variance != Some(0.0);
    genomic.markers.tune(f64::from(has_mean), 1.0);
    Ok(Form::Equations {
        scale: method.genomic_scale.unwrap_or(1.0),
        mean_precision: if has_mean { method.genomic_mean_variance.map_or(0.0, f64::recip) } else { 1.0 },
        sampling: pedigree.sampling.iter().zip(scales).map(|(variance, scale)| variance * scale).collect(),
        genotyped_scale,
    })
}
