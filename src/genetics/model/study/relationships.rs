//! From checked data to relationships: groups, inbreeding, QC, tuning, and the method's form of G.

use std::collections::HashSet;
use std::sync::Arc;

use super::genomic::genomic_relationships;
use super::genotyped;
use super::pedigree::{PedigreeRelationships, pedigree_relationships};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::identifiers::find_respelt;
use crate::genetics::inputs::pedigree::{Herdbook, Population, heterosis, with_ancestors};
use crate::genetics::inputs::request::Model;
use crate::genetics::model::design::Records;
use crate::genetics::model::plan::Plan;
use crate::genetics::model::relationship::Relationships;
use crate::problem::Result;
use crate::progress::Progress;
use crate::warning::{Finding, Warning};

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
        if sources
            .genotypes
            .iter()
            .any(|batch| batch.calls.is_spread())
        {
            plan.route.check_spreadable()?;
        }
        progress.step("pedigree")?;
        let model = &plan.request.model;
        let mut warnings = Vec::new();
        let population = population_of(model, &mut sources, &mut warnings)?;
        let heterosis = match model.breed.as_ref().zip(sources.herdbook.as_ref()) {
            Some((column, book)) => heterosis_by_node(book, column, &population, &mut warnings)?,
            None => Vec::new(),
        };

        let batches = std::mem::take(&mut sources.genotypes);
        let mut checked = None;
        if !batches.is_empty() && (plan.shape.is_some() || plan.estimates_group_covariance()) {
            progress.step("genotype quality")?;
            let frequencies = sources.frequencies.as_ref();
            checked = Some(genotyped::check(
                &plan.request,
                batches,
                frequencies,
                &population,
                &mut warnings,
            )?);
        }

        progress.step("inbreeding")?;
        let PedigreeRelationships {
            additive,
            inbreeding,
        } = pedigree_relationships(plan, &population, checked.as_ref(), progress)?;

        let mut genomic = None;
        if let Some(checked) = checked.filter(|_| plan.shape.is_some()) {
            let herdbook = sources.herdbook.as_ref();
            let prepared = genomic_relationships(
                plan,
                checked,
                &population,
                &additive,
                sources.records,
                herdbook,
                progress,
            )?;
            genomic = Some(Arc::new(prepared));
        }

        let group_model = model.unknown_parents.as_ref().map(|unknown| unknown.model);
        Ok(Self {
            population,
            inbreeding,
            heterosis,
            additive,
            group_model,
            genomic,
            warnings,
        })
    }
}

/// The pedigree's animals, down to any depth that the model sets, and the genotyped ones.
fn population_of(
    model: &Model,
    sources: &mut Sources,
    warnings: &mut Vec<Warning>,
) -> Result<Population> {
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
        let youngest = recorded
            .iter()
            .chain(genotyped)
            .filter_map(|id| find_respelt(&book.ids, id));
        with_ancestors(&book.parents, youngest, depth)
    });

    let (mut population, about_groups) =
        Population::new(book, model.unknown_parents.as_ref(), kept.as_deref())?;
    warnings.extend(about_groups);
    if kept.is_some() {
        let is_cut = |&at: &usize| {
            population.ids.find(book.ids.get(at)).is_none() && !book.is_unknown_code(at)
        };
        let cut = (0..book.ids.len())
            .filter(is_cut)
            .map(|at| Finding::new(book.ids.get(at)).on_line(book.lines[at]));
        warnings.extend(Warning::listing(
            "beyond_pedigree_depth",
            "Animals beyond the pedigree depth, left out",
            cut,
        ));
    }

    let added = genotyped::add_to_population(&sources.genotypes, &mut population)?;
    if sources.herdbook.is_some() {
        let what = "Genotyped animals without a pedigree row, added as founders";
        warnings.extend(Warning::listing("genotyped_without_row", what, added));
    }
    Ok(population)
}

/// From the whole herd book, whatever depth the model keeps.
fn heterosis_by_node(
    book: &Herdbook,
    column: &str,
    population: &Population,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<f64>> {
    let groups = HashSet::<&u32>::from_iter(&population.source[..population.groups]);
    let in_book = heterosis(book, column, |at| groups.contains(&(at as u32)), warnings)?;
    let of_node = |&source: &u32| in_book.get(source as usize).copied().unwrap_or(0.0);
    Ok(population.source.iter().map(of_node).collect())
}
