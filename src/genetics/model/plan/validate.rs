//! The checks of a request that need no data.

use super::Sizes;
use crate::genetics::inputs::request::*;
use crate::numerics::dense::Cholesky;
use crate::numerics::matrix::Matrix;
use crate::problem::{Code, Problem, Result, excerpt};

/// A record's pattern of missing traits is kept in 64 bits.
const MAX_TRAITS: usize = 64;
/// Fixed effects and random terms together. The work on each record grows with the square of their
/// number.
const MAX_EFFECTS: usize = 1000;
/// Terms × traits of one random effect.
const MAX_EFFECT_WIDTH: usize = 1024;
/// Equations are numbered in 32 bits.
const MAX_EQUATIONS: usize = 2_000_000_000;

fn require(holds: bool, path: impl Into<String>, detail: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Problem::request(path, detail))
    }
}

fn distinct<'a>(
    names: impl Iterator<Item = &'a String>,
    path: impl Fn(usize) -> String,
) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    for (at, name) in names.enumerate() {
        require(!name.is_empty(), path(at), "this name is empty")?;
        require(
            seen.insert(name),
            path(at),
            &format!("\"{}\" comes twice", excerpt(name)),
        )?;
    }
    Ok(())
}

/// `counted` says what the rows stand for.
pub fn check_covariance(rows: &[Vec<f64>], size: usize, counted: &str, path: &str) -> Result<()> {
    let square = rows.len() == size && rows.iter().all(|row| row.len() == size);
    require(
        square,
        path,
        &format!("this must be a {size} × {size} matrix, with a row for each of the {counted}"),
    )?;
    for (i, j) in (0..size).flat_map(|i| (0..i).map(move |j| (i, j))) {
        let symmetric =
            (rows[i][j] - rows[j][i]).abs() <= 1e-9 * (rows[i][i] * rows[j][j]).abs().sqrt();
        require(
            symmetric,
            format!("{path}[{i}][{j}]"),
            &format!(
                "the matrix is not symmetric: {} against {}",
                rows[i][j], rows[j][i]
            ),
        )?;
    }

    let detail = "this covariance is not positive definite: every variance must be above 0, and \
        the correlations possible together";
    Cholesky::new(Matrix::from_rows(rows))
        .map(drop)
        .ok_or_else(|| Problem::new(Code::NotPositiveDefinite, detail).at(path))
}

const ONE_GENETIC: &str = "exactly one random effect must have \"genetic\": true";

/// Only variance estimates can do without a genetic effect.
pub fn check_genetic(model: &Model) -> Result<()> {
    require(model.genetic_index().is_some(), "model.random", ONE_GENETIC)
}

pub fn check(request: &EvaluationRequest) -> Result<()> {
    let has_relationships = request.pedigree.is_some() || !request.genotypes.is_empty();
    let needs_none = request.model.genetic_index().is_none();
    require(
        has_relationships || needs_none,
        "pedigree",
        "an evaluation needs a pedigree, genotypes or both",
    )?;
    require(
        request.estimation.is_none(),
        "estimation",
        "this belongs to a request for variance estimates",
    )?;

    distinct(request.genotypes.iter(), |at| format!("genotypes[{at}]"))?;
    check_model(&request.model)?;
    for unknown in request.model.unknown_parents.iter() {
        check_groups(unknown, request)?;
    }

    check_method(request)?;
    check_solver(&request.solver)?;
    let Qc {
        min_maf,
        min_snp_call_rate,
        min_animal_call_rate,
        min_chip_overlap,
        ..
    } = request.qc;

    require(
        (0.0..=0.5).contains(&min_maf),
        "qc.min_maf",
        "this lies between 0 and 0.5",
    )?;

    let shares = [
        ("min_snp_call_rate", min_snp_call_rate),
        ("min_animal_call_rate", min_animal_call_rate),
        ("min_chip_overlap", min_chip_overlap),
    ];
    for (name, share) in shares.iter() {
        require(
            (0.0..=1.0).contains(share),
            format!("qc.{name}"),
            "this lies between 0 and 1",
        )?;
    }
    Ok(())
}

pub fn check_equations(sizes: &Sizes) -> Result<()> {
    let equations = (sizes.animals + sizes.groups + sizes.snps) * sizes.values_per_animal
        + sizes.other_equations;
    let detail = format!("this model has {equations} equations, and the limit is {MAX_EQUATIONS}");
    require(equations <= MAX_EQUATIONS, "model", &detail)
}

/// Comes before anything that takes memory for each effect.
pub fn check_size(model: &Model) -> Result<()> {
    let traits = model.traits.len();
    require(
        (1..=MAX_TRAITS).contains(&traits),
        "model.traits",
        &format!("a model has 1 to {MAX_TRAITS} traits"),
    )?;

    let mut effects = model.fixed.len();
    for (at, effect) in model.random.iter().enumerate() {
        let terms = effect.terms.as_ref().map_or(1, Vec::len);
        let detail = format!(
            "{terms} terms for {traits} traits pass the limit of {MAX_EFFECT_WIDTH} values for a \
             level"
        );
        require(
            terms * traits <= MAX_EFFECT_WIDTH,
            format!("model.random[{at}].terms"),
            &detail,
        )?;
        effects += terms;
    }

    let path = if model.fixed.len() > MAX_EFFECTS / 2 {
        "model.fixed"
    } else {
        "model.random"
    };
    let detail = format!(
        "this model has {effects} fixed effects and random terms, and the limit is {MAX_EFFECTS}"
    );
    require(effects <= MAX_EFFECTS, path, &detail)
}

fn check_model(model: &Model) -> Result<()> {
    check_size(model)?;
    distinct(model.traits.iter(), |at| format!("model.traits[{at}]"))?;
    let check_limit = |limit: &Option<Vec<String>>, path: String| -> Result<()> {
        require(
            limit.as_ref().is_none_or(|limit| !limit.is_empty()),
            format!("{path}.traits"),
            "name at least one trait, or leave this out",
        )?;
        for (at, name) in limit.iter().flatten().enumerate() {
            require(
                model.traits.contains(name),
                format!("{path}.traits[{at}]"),
                &format!("\"{}\" is not one of the model's traits", excerpt(name)),
            )?;
        }
        Ok(())
    };

    for (at, effect) in model.fixed.iter().enumerate() {
        let path = format!("model.fixed[{at}]");
        require(
            effect.class.is_some() || effect.covariate.is_some(),
            &path,
            "a fixed effect has a class, a covariate or both",
        )?;
        check_limit(&effect.traits, path)?;
    }

    let genetic = model.random.iter().filter(|effect| effect.genetic).count();
    require(genetic <= 1, "model.random", ONE_GENETIC)?;
    distinct(model.random.iter().map(|effect| &effect.name), |at| {
        format!("model.random[{at}].name")
    })?;
    for (at, effect) in model.random.iter().enumerate() {
        let path = format!("model.random[{at}]");
        let terms = effect.all_terms();
        require(
            effect.column.is_some() != effect.terms.is_some() && !terms.is_empty(),
            &path,
            "give either a column or some terms",
        )?;
        distinct(terms.iter().map(|term| &term.name), |term| {
            format!("{path}.terms[{term}].name")
        })?;
        for (at, term) in terms.iter().enumerate() {
            check_limit(&term.traits, format!("{path}.terms[{at}]"))?;
        }

        let size = model.covariance_places(effect).len();
        check_covariance(
            &effect.covariance,
            size,
            "terms × traits",
            &format!("{path}.covariance"),
        )?;
    }

    check_covariance(
        &model.residual,
        model.traits.len(),
        "traits",
        "model.residual",
    )
}

fn check_groups(unknown: &UnknownParents, request: &EvaluationRequest) -> Result<()> {
    let at = |field: &str| format!("model.unknown_parents.{field}");
    require(
        request.pedigree.is_some(),
        "model.unknown_parents",
        "groups need a pedigree",
    )?;
    require(
        unknown.groups.is_none() || unknown.rule.is_none(),
        at("rule"),
        "give either the groups' codes or a rule",
    )?;

    distinct(unknown.groups.iter().flatten(), |group| {
        at(&format!("groups[{group}]"))
    })?;
    let rising = unknown
        .rule
        .as_ref()
        .is_none_or(|rule| rule.birth_years.is_sorted_by(|a, b| a < b));
    require(rising, at("rule.birth_years"), "the years must rise")?;

    let needless = unknown.model == GroupModel::Fixed && unknown.covariance.is_some();
    require(
        !needless,
        at("covariance"),
        "fixed groups have no covariance: leave it out, or use the model random",
    )?;
    if unknown.model == GroupModel::Metafounders {
        let estimable = unknown.covariance.is_some() || !request.genotypes.is_empty();
        require(
            estimable,
            at("covariance"),
            "without genotypes the metafounders' relationships cannot be estimated: give them",
        )?;
        require(
            request.model.inbreeding,
            "model.inbreeding",
            "metafounders make every animal inbred, so this cannot be false",
        )?;

        let half = matches!(
            request.method.allele_frequencies,
            None | Some(AlleleFrequencies::Rule(FrequencyRule::Half))
        );
        require(
            half,
            "method.allele_frequencies",
            "metafounders are defined for frequencies of one half: use \"half\"",
        )?;
    }

    Ok(())
}

fn check_method(request: &EvaluationRequest) -> Result<()> {
    use MethodName::{Apy, Meblup, Sspcblup};
    let method = &request.method;
    require(
        (0.0..=1.0).contains(&method.polygenic_weight),
        "method.polygenic_weight",
        "this lies between 0 and 1",
    )?;

    let positive = |value: Option<f64>| value.map(|value| value > 0.0);
    let settings = [
        ("core", Apy, method.core.as_ref().map(|_| true), ""),
        (
            "variance_explained",
            Sspcblup,
            method
                .variance_explained
                .map(|share| share > 0.0 && share <= 1.0),
            "this lies above 0, up to 1",
        ),
        (
            "genomic_scale",
            Meblup,
            positive(method.genomic_scale),
            "this must be above 0",
        ),
        (
            "genotyped_pedigree_scale",
            Meblup,
            positive(method.genotyped_pedigree_scale),
            "this must be above 0",
        ),
        (
            "pedigree_scales",
            Meblup,
            method
                .pedigree_scales
                .as_ref()
                .map(|by| by.scales.values().all(|&scale| scale > 0.0)),
            "scales must be above 0",
        ),
        (
            "genomic_mean_variance",
            Meblup,
            method.genomic_mean_variance.map(|variance| variance >= 0.0),
            "this cannot be negative",
        ),
    ];

    for (name, owner, valid, rule) in settings {
        let Some(valid) = valid else { continue };
        require(
            method.name == owner,
            format!("method.{name}"),
            &format!("this setting belongs to the method {}", name_of(owner)),
        )?;
        require(valid, format!("method.{name}"), rule)?;
    }

    require(
        method.name != Meblup || method.tuning != Some(Tuning::Means),
        "method.tuning",
        "meblup has no G to tune",
    )?;
    require(
        method.pedigree_scales.is_none() || request.pedigree.is_some(),
        "method.pedigree_scales",
        "this needs a pedigree",
    )?;

    let Some(core) = &method.core else {
        return Ok(());
    };
    let random = core.random.is_some() || core.seed.is_some() || core.among.is_some();
    let rules = [
        core.animals.is_some(),
        random,
        core.recorded || core.sires_with_progeny.is_some(),
    ];

    require(
        rules.iter().filter(|&&used| used).count() <= 1,
        "method.core",
        "a core is listed, or random, or made of sires and recorded animals",
    )?;
    require(
        core.random != Some(0),
        "method.core.random",
        "a core needs at least one animal",
    )
}

fn check_solver(solver: &Solver) -> Result<()> {
    require(
        solver.tolerance > 0.0 && solver.tolerance < 1.0,
        "solver.tolerance",
        "this lies between 0 and 1",
    )?;
    require(
        solver.max_iterations > 0,
        "solver.max_iterations",
        "this must be at least 1",
    )?;

    let fits = solver
        .subdomain_size
        .is_none_or(|size| size > 0 && solver.name == SolverName::Dpcg);
    require(
        fits,
        "solver.subdomain_size",
        "this belongs to the solver dpcg, and is at least 1",
    )?;

    let fits = solver
        .second_level
        .is_none_or(|factor| factor > 0.0 && solver.name == SolverName::Pcg2);
    require(
        fits,
        "solver.second_level",
        "this belongs to the solver pcg2, and is above 0",
    )
}
