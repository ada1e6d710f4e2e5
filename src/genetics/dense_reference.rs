//! The slow, plain reference: the tabular method for A, the textbook H, and generalised least squares on dense
//! matrices. It shares no code with the product beyond dense products and inverses.

use super::fixtures::{ANIMALS, Case, GROUPS, given_frequency, id, line};
use super::request::{
    AlleleFrequencies, EvaluationRequest, FrequencyRule, GroupModel, MethodName, RandomEffect, Tuning,
};
use crate::numerics::dense::{Cholesky, eigen, inverse};
use crate::numerics::matrix::Matrix;
use crate::numerics::packed::MISSING;
use crate::numerics::statistics::mean;

pub struct Dense {
    /// A row per member of the case, a column per component.
    pub values: Matrix,
    /// Of the animals' own parts.
    pub pev: Matrix,
    /// X·b for each observation.
    pub fixed_part: Matrix,
    /// The covariance of whole values among all animals, without fixed groups.
    pub relationships: Matrix,
    /// Each animal's shares of the groups.
    pub fractions: Matrix,
    /// The restricted log-likelihood, up to a constant that does not depend on the covariances.
    pub log_likelihood: f64,
}

fn all(count: usize) -> Vec<usize> {
    (0..count).collect()
}

/// A among groups and then animals. `sampling` gives an animal's Mendelian variance from the mean diagonal of its parents.
fn tabular(case: &Case, base: &Matrix, sampling: impl Fn(usize, f64) -> f64) -> Matrix {
    let mut a = Matrix::zeros(GROUPS + ANIMALS, GROUPS + ANIMALS);
    a.add_block((0, 0), 1.0, base);
    for (i, parents) in (GROUPS..).zip(&case.parents) {
        let [sire, dam] = parents.map(|parent| parent.map_or_else(|group| group, |animal| GROUPS + animal));
        for j in 0..i {
            a[(i, j)] = (a[(sire, j)] + a[(dam, j)]) / 2.0;
            a[(j, i)] = a[(i, j)];
        }
        a[(i, i)] = (a[(i, sire)] + a[(i, dam)]) / 2.0 + sampling(i - GROUPS, (a[(sire, sire)] + a[(dam, dam)]) / 2.0);
    }
    a
}

fn animals_of(a: &Matrix) -> Matrix {
    let animals = Vec::from_iter(GROUPS..GROUPS + ANIMALS);
    a.submatrix(&animals, &animals)
}

/// The model's A, with each animal's Mendelian variance scaled.
pub fn pedigree_relationships(case: &Case, request: &EvaluationRequest, scale: impl Fn(usize) -> f64) -> Matrix {
    if request.pedigree.is_none() {
        return Matrix::identity(ANIMALS);
    }
    let (zeros, unknown) = (Matrix::zeros(GROUPS, GROUPS), request.model.unknown_parents.as_ref());
    let given =
        unknown.and_then(|unknown| unknown.covariance.as_ref()).map_or(zeros.clone(), |rows| Matrix::from_rows(rows));
    let model = unknown.map(|unknown| unknown.model);
    let first = tabular(case, if model == Some(GroupModel::Metafounders) { &given } else { &zeros }, |_, parents| {
        1.0 - parents / 2.0
    });
    let sampling = |animal: usize| {
        let diagonal = |parent: &Result<usize, usize>| match *parent {
            Ok(parent) => {
                if request.model.inbreeding {
                    first[(GROUPS + parent, GROUPS + parent)]
                } else {
                    1.0
                }
            }
            Err(group) => first[(group, group)],
        };
        1.0 - case.parents[animal].iter().map(diagonal).sum::<f64>() / 4.0
    };
    let within = matches!(model, Some(GroupModel::Encapsulated | GroupModel::Metafounders));
    animals_of(&tabular(case, if within { &given } else { &zeros }, |animal, _| sampling(animal) * scale(animal)))
}

/// Z for any calls, with the frequencies and means of the case's genotyped animals.
pub fn covariates(case: &Case, request: &EvaluationRequest, calls: &[(usize, Vec<u8>)]) -> Matrix {
    let snps = case.calls[0].1.len();
    let called = |snp: usize| {
        case.calls
            .iter()
            .map(|(_, calls)| calls[snp])
            .filter(|&call| call != MISSING)
            .map(f64::from)
            .collect::<Vec<_>>()
    };
    let means: Vec<f64> = (0..snps).map(|snp| mean(&called(snp))).collect();
    let metafounders =
        request.model.unknown_parents.as_ref().is_some_and(|unknown| unknown.model == GroupModel::Metafounders);
    let frequency = |snp: usize| match request.method.allele_frequencies {
        Some(AlleleFrequencies::Uploaded { .. }) => given_frequency(snp),
        Some(AlleleFrequencies::Rule(FrequencyRule::Half)) => 0.5,
        _ => {
            if metafounders {
                0.5
            } else {
                means[snp] / 2.0
            }
        }
    };
    let scale = (0..snps).map(|snp| 2.0 * frequency(snp) * (1.0 - frequency(snp))).sum::<f64>().sqrt();
    let call = |i: usize, snp: usize| if calls[i].1[snp] == MISSING { means[snp] } else { calls[i].1[snp].into() };
    Matrix::from_fn(calls.len(), snps, |i, snp| (call(i, snp) - 2.0 * frequency(snp)) / scale)
}

/// G_w among the case's genotyped animals followed by `others`, tuned on the former.
pub fn genomic_relationships(case: &Case, request: &EvaluationRequest, others: &[(usize, Vec<u8>)]) -> Matrix {
    let calls = [&case.calls[..], others].concat();
    let (z, animals) = (covariates(case, request, &calls), Vec::from_iter(calls.iter().map(|(animal, _)| *animal)));
    let (mut g, a) =
        (z.times_transposed(&z), pedigree_relationships(case, request, |_| 1.0).submatrix(&animals, &animals));
    let metafounders =
        request.model.unknown_parents.as_ref().is_some_and(|unknown| unknown.model == GroupModel::Metafounders);
    if request.method.tuning.map_or(!metafounders, |tuning| tuning == Tuning::Means) {
        let own = all(case.calls.len());
        let [(g_diagonal, g_all), (a_diagonal, a_all)] =
            [&g, &a].map(|whole| whole.submatrix(&own, &own)).map(|part| (mean(&part.diagonal()), mean(part.data())));
        let b = (a_diagonal - a_all) / (g_diagonal - g_all);
        g = Matrix::from_fn(g.rows(), g.rows(), |i, j| a_all - b * g_all + b * g[(i, j)]);
    }
    let blended = g.scaled(1.0 - request.method.polygenic_weight).plus(request.method.polygenic_weight, &a);
    let Some(core) = request.method.core.as_ref().and_then(|core| core.animals.as_ref()) else { return blended };
    let core: Vec<usize> = (0..animals.len()).filter(|&at| core.contains(&id(animals[at]))).collect();
    let side = blended.submatrix(&all(animals.len()), &core);
    let through_core = side.times(&inverse(&blended.submatrix(&core, &core)).unwrap()).times_transposed(&side);
    Matrix::from_fn(animals.len(), animals.len(), |i, j| if i == j { blended[(i, i)] } else { through_core[(i, j)] })
}

fn model_equation_relationships(case: &Case, request: &EvaluationRequest, genotyped: &[usize]) -> Matrix {
    let (method, z) = (&request.method, covariates(case, request, &case.calls));
    let (scale, weight) = (method.genomic_scale.unwrap_or(1.0), method.polygenic_weight);
    let mut genomic = z.times_transposed(&z).scaled(scale * (1.0 - weight)).plus_diagonal(|_| scale * weight);
    // A fixed mean is a random one with a huge variance.
    let mean_variance = method.genomic_mean_variance.unwrap_or(if request.pedigree.is_some() { 1e7 } else { 0.0 });
    genomic.data_mut().iter_mut().for_each(|entry| *entry += mean_variance);
    let by_class = |animal: usize| method.pedigree_scales.as_ref().and_then(|by| by.scales.get(line(animal)).copied());
    let scales = |animal: usize| by_class(animal).unwrap_or(if genotyped.contains(&animal) { 10.0 } else { 1.0 });
    let mut precision = inverse(&pedigree_relationships(case, request, scales)).unwrap();
    let pick = Matrix::unit_columns(ANIMALS, genotyped.iter().copied());
    if request.pedigree.is_none() {
        precision = precision.plus(-1.0, &pick.times_transposed(&pick));
    }
    inverse(&precision.plus(1.0, &pick.times(&inverse(&genomic).unwrap()).times_transposed(&pick))).unwrap()
}

fn own_relationships(case: &Case, request: &EvaluationRequest) -> Matrix {
    let (a, genotyped) =
        (pedigree_relationships(case, request, |_| 1.0), Vec::from_iter(case.calls.iter().map(|(animal, _)| *animal)));
    if request.genotypes.is_empty() || request.method.name == MethodName::Pblup {
        return a;
    }
    if request.method.name == MethodName::Meblup {
        return model_equation_relationships(case, request, &genotyped);
    }
    let block = a.submatrix(&genotyped, &genotyped);
    let regression = a.submatrix(&all(ANIMALS), &genotyped).times(&inverse(&block).unwrap());
    a.plus(
        1.0,
        &regression.times(&genomic_relationships(case, request, &[]).plus(-1.0, &block)).times_transposed(&regression),
    )
}

fn kronecker(a: &Matrix, b: &Matrix) -> Matrix {
    Matrix::from_fn(a.rows() * b.rows(), a.cols() * b.cols(), |i, j| {
        a[(i / b.rows(), j / b.cols())] * b[(i % b.rows(), j % b.cols())]
    })
}

/// The generalised inverse, and the sum of the logarithms of the eigenvalues that are not zero.
fn pseudo_inverse(matrix: &Matrix) -> (Matrix, f64) {
    let (values, vectors) = eigen(matrix);
    let kept = |i: usize| values[i] > 1e-10 * values[0];
    let scaled = vectors.transposed().scale_rows(|i| if kept(i) { values[i].recip() } else { 0.0 });
    (vectors.times(&scaled), (0..values.len()).filter(|&i| kept(i)).map(|i| values[i].ln()).sum())
}

impl Dense {
    pub fn new(case: &Case) -> Self {
        let (request, table) = (case.request(), &case.inputs.phenotypes);
        let model = &request.model;
        let text = |row: usize, name: &str| table.columns[table.find(name).unwrap()].get(row);
        let number =
            |row: usize, name: &Option<String>| name.as_ref().map_or(1.0, |name| text(row, name).parse().unwrap());
        let pairs = (0..table.rows()).flat_map(|row| (0..model.traits.len()).map(move |j| (row, j)));
        let seen: Vec<(usize, usize)> = pairs.filter(|&(row, j)| !text(row, &model.traits[j]).is_empty()).collect();
        let y = Matrix::from_fn(seen.len(), 1, |i, _| text(seen[i].0, &model.traits[seen[i].1]).parse().unwrap());
        let incidence = |effect: &RandomEffect| {
            let (terms, places, traits) = (effect.all_terms(), model.covariance_places(effect), model.traits.len());
            Matrix::from_fn(seen.len(), ANIMALS * places.len(), |i, column| {
                let ((row, j), place) = (seen[i], places[column % places.len()]);
                let term = &terms[place / traits];
                if place % traits == j && text(row, &term.column) == id(column / places.len()) {
                    number(row, &term.covariate)
                } else {
                    0.0
                }
            })
        };

        let fractions = tabular(case, &Matrix::identity(GROUPS), |_, _| 0.0)
            .submatrix(&Vec::from_iter(GROUPS..GROUPS + ANIMALS), &all(GROUPS));
        let (unknown, own) = (model.unknown_parents.as_ref(), own_relationships(case, &request));
        let mut whole = own.clone();
        if let Some(unknown) = unknown.filter(|unknown| unknown.model == GroupModel::Random) {
            whole = whole.plus(
                1.0,
                &fractions.times(&Matrix::from_rows(unknown.covariance.as_ref().unwrap())).times_transposed(&fractions),
            );
        }
        let residual = |i: usize, j: usize| model.residual[seen[i].1][seen[j].1] / number(seen[i].0, &model.weight);
        let mut v =
            Matrix::from_fn(seen.len(), seen.len(), |i, j| if seen[i].0 == seen[j].0 { residual(i, j) } else { 0.0 });
        for effect in &model.random {
            let (z, levels) =
                (incidence(effect), if effect.genetic { whole.clone() } else { Matrix::identity(ANIMALS) });
            v = v.plus(1.0, &z.times(&kronecker(&levels, &Matrix::from_rows(&effect.covariance))).times_transposed(&z));
        }

        let (w, genetic) = (incidence(model.genetic()), Matrix::from_rows(&model.genetic().covariance));
        let mut columns: Vec<Vec<f64>> = Vec::new();
        for (effect, j, level) in model
            .fixed
            .iter()
            .flat_map(|effect| (0..model.traits.len()).flat_map(move |j| (0..4).map(move |level| (effect, j, level))))
        {
            let bears = |row: usize| {
                model.applies(&effect.traits)[j]
                    && effect.class.as_ref().map_or(level == 0, |class| text(row, class) == level.to_string())
            };
            // Ages are near 2000, which the classes absorb; taking that off keeps the small eigenvalues clear of rounding.
            let offset = if effect.covariate.as_deref() == Some("age") { 2000.0 } else { 0.0 };
            columns.push(
                seen.iter()
                    .map(
                        |&(row, own)| {
                            if own == j && bears(row) { number(row, &effect.covariate) - offset } else { 0.0 }
                        },
                    )
                    .collect(),
            );
        }
        let (effects, by_group) = (columns.len(), kronecker(&fractions, &Matrix::identity(genetic.rows())));
        let fixed_groups = unknown.is_some_and(|unknown| unknown.model == GroupModel::Fixed);
        columns.extend(w.times(&by_group).transposed().to_rows().into_iter().filter(|_| fixed_groups));
        let (x, v_factor) = (Matrix::from_rows(&columns).transposed(), Cholesky::new(v).unwrap());
        let (v_determinant, v_inverse) = (v_factor.log_determinant(), v_factor.into_inverse());
        let weighted = v_inverse.times(&x);
        let (spread, x_determinant) = pseudo_inverse(&x.transposed_times(&weighted));
        let b = spread.times(&weighted.transposed_times(&y));
        let projection = v_inverse.plus(-1.0, &weighted.times(&spread).times_transposed(&weighted));

        let mut values = kronecker(&whole, &genetic).times_transposed(&w).times(&projection).times(&y);
        if fixed_groups {
            values = values.plus(1.0, &by_group.times(&b.row_range(effects..b.rows())));
        }
        let (prior, members) =
            (kronecker(&own, &genetic), Vec::from_iter(case.members().into_iter().map(|animal| animal as u32)));
        let reach = prior.times_transposed(&w);
        let pev = prior.plus(-1.0, &reach.times(&projection).times_transposed(&reach)).diagonal();
        Self {
            values: Matrix::from_slice(values.data(), genetic.rows()).gather(&members),
            pev: Matrix::from_slice(&pev, genetic.rows()).gather(&members),
            fixed_part: x.times(&b),
            relationships: whole,
            fractions,
            log_likelihood: -(v_determinant + x_determinant + y.transposed_times(&projection.times(&y))[(0, 0)]) / 2.0,
        }
    }
}
