//! Exports. Each is written to a scratch file first, so that a fault in its last line is still a
//! proper error.

use std::fs::File;
use std::io::{BufWriter, Seek};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::entries::{Entries, entries, proofs};
use super::models::Solved;
use super::submit::{DeregressionRequest, ReliabilityRequest};
use crate::formats::DatasetKind;
use crate::formats::export::{
    Entry, Export, ExportFile, ExportSettings, MOST_PEDIGREE_LINES, Written,
};
use crate::genetics::follow_ups::base::Base;
use crate::genetics::follow_ups::deregression::{ProofsFor, Uploaded, read_values};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::pedigree::{Herdbook, Population};
use crate::genetics::inputs::request::{EvaluationRequest, Model};
use crate::genetics::model::design::{Component, VarianceShares};
use crate::genetics::model::relationship::Relationships;
use crate::numerics::statistics::mean;
use crate::problem::{Problem, Result, excerpt};
use crate::service::store::releases::{ReadyResult, Target};
use crate::service::{App, Shared};
use crate::warning::Warning;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ExportRequest {
    /// Several come as one zip, with their checksums.
    pub files: Vec<ExportFile>,
    /// A zip even for one file.
    #[serde(default)]
    pub archive: bool,
    /// Saved settings, in place of `settings`.
    #[serde(default)]
    pub profile: Option<String>,
    #[serde(default)]
    pub settings: Option<ExportSettings>,
    /// A deregression of this evaluation, whose proofs then take the place of the values.
    #[serde(default)]
    pub deregression: Option<String>,
    /// The evaluation date of 301 and 701; the day of the evaluation by default.
    #[serde(default)]
    pub date: Option<NaiveDate>,
}

pub struct Exported {
    pub written: Written,
    pub file: File,
}

async fn settings_of(app: &App, request: &ExportRequest) -> Result<ExportSettings> {
    match (&request.settings, &request.profile) {
        (Some(_), Some(_)) => Err(Problem::request(
            "profile",
            "give either a profile or settings",
        )),
        (None, Some(name)) => {
            let profile = app
                .store
                .export_profile(name)
                .await
                .map_err(|problem| problem.at("profile"))?;
            serde_json::from_value(profile.settings).map_err(Problem::internal)
        }
        (settings, None) => Ok(settings.clone().unwrap_or_default()),
    }
}

/// Uploaded values are on a base of their own, so one that is asked for is worked out from them.
fn base_of_uploaded(
    table: &Table,
    base: &Base,
    population: &Population,
    components: &[&Component],
) -> Result<Vec<f64>> {
    let nodes = base.nodes(population, "settings.base")?;
    let traits = Vec::from_iter(
        components
            .iter()
            .map(|component| component.trait_name.as_str()),
    );
    let mut means = Vec::new();

    for (Uploaded { values, .. }, name) in read_values(table, population, &traits)?
        .into_iter()
        .zip(traits)
    {
        match nodes
            .iter()
            .map(|&node| values[node as usize])
            .collect::<Option<Vec<f64>>>()
        {
            Some(of_base) => means.push(mean(&of_base)),
            // No proofs were made for this trait.
            None if values.iter().all(Option::is_none) => means.push(0.0),
            None => {
                let detail = format!(
                    "the uploaded values lack {} for some animals of this base",
                    excerpt(name)
                );
                return Err(Problem::request("settings.base", detail));
            }
        }
    }

    Ok(means)
}

/// An earlier version may have stored the heritabilities on the metafounders' base.
fn with_usual_heritabilities(
    stored: &[Component],
    model: &Model,
    relationships: &Relationships,
) -> Vec<Component> {
    let mut components = stored.to_vec();
    let mut terms = model.random.iter().flat_map(|effect| effect.all_terms());
    // That version had neither residual classes nor bending.
    let may_be_earlier = model.residual_classes.is_none() && !model.bend;
    if may_be_earlier && terms.all(|term| term.covariate.is_none()) {
        let heritabilities =
            VarianceShares::without_regressions(relationships.base_scale()).heritabilities(model);
        for (component, heritability) in components.iter_mut().zip(heritabilities) {
            component.heritability = heritability;
        }
    }
    components
}

/// The evaluated animals with all their ancestors, where the evaluation left some out.
fn whole_pedigree(
    herdbook: Option<&Herdbook>,
    model: &Model,
    evaluated: &Population,
) -> Result<Option<Population>> {
    let Some(book) = herdbook.filter(|_| model.pedigree_depth.is_some()) else {
        return Ok(None);
    };
    let (mut whole, _) = Population::new(book, model.unknown_parents.as_ref(), None)?;
    for node in evaluated.animals() {
        whole.add_founder(evaluated.ids.get(node));
    }
    Ok(Some(whole))
}

/// Whether the job that counted the exported herds was told their column.
async fn is_herd_named(
    app: &App,
    target: &Target,
    deregression: Option<&DeregressionRequest>,
) -> Result<bool> {
    if let Some(request) = deregression.filter(|request| request.proofs_for == ProofsFor::Sires) {
        return Ok(request.herd.is_some());
    }
    let Some(ReadyResult { key, .. }) = target.reliabilities else {
        return Ok(true);
    };
    let request: ReliabilityRequest = app
        .store
        .request_of(&app.store.resource_by_key(key).await?)
        .await?;
    Ok(request.herd.is_some())
}

fn doubts(files: &[ExportFile], is_single_step: bool, is_herd_named: bool) -> Vec<Warning> {
    let mut warnings = Vec::new();
    if is_single_step && files.contains(&ExportFile::Values) {
        let detail = "File 300 is for values free of genomic information, and this is a \
            single-step evaluation; export it from an evaluation with the method pblup, or send \
            file 700";
        warnings.push(Warning::new("genomic_values_in_300", detail));
    }

    if !is_herd_named
        && files
            .iter()
            .any(|file| matches!(file, ExportFile::Values | ExportFile::GenomicValues))
    {
        let detail = "The job that counted the herds was not told their column, so contemporary \
            groups may have been counted, and proofs marked as official by them; run it again \
            with the setting herd";
        warnings.push(Warning::new("herd_not_named", detail));
    }
    warnings
}

/// What is subtracted from each component. `uploaded` names the dataset of values that were
/// deregressed in place of the evaluation's.
async fn base_values(
    app: &App,
    target: &Target,
    solved: &Solved,
    base: Option<&Base>,
    uploaded: Option<&String>,
    term: &str,
) -> Result<Vec<f64>> {
    let components = &target.evaluation.metadata.components;
    let population = &solved.relationships.population;
    match (base, uploaded) {
        (None, None) => Ok(target.base()),
        (None, Some(_)) => Ok(vec![0.0; components.len()]),
        (Some(base), None) => base.values(population, &solved.fit.values, "settings.base"),
        (Some(base), Some(id)) => {
            let table: Table = app.load(id, DatasetKind::Values, "deregression").await?;
            let of_term =
                Vec::from_iter(components.iter().filter(|component| component.term == term));
            let mut means = base_of_uploaded(&table, base, population, &of_term)?.into_iter();
            let mean = |component: &Component| {
                if component.term == term {
                    means.next().unwrap_or(0.0)
                } else {
                    0.0
                }
            };
            Ok(components.iter().map(mean).collect())
        }
    }
}

/// The chosen components with their entries.
fn on_base(
    chosen: Vec<usize>,
    components: &[Component],
    mut entries: Vec<Vec<Option<Entry>>>,
    base: &[f64],
) -> Vec<(Component, Vec<Option<Entry>>)> {
    let mut traits = Vec::new();
    for j in chosen {
        for entry in entries[j].iter_mut().flatten() {
            entry.value -= base[j];
        }
        traits.push((components[j].clone(), std::mem::take(&mut entries[j])));
    }

    traits
}

/// What can be checked without an evaluation.
pub async fn check(app: &App, request: &ExportRequest) -> Result<()> {
    check_files(&request.files)?;
    settings_of(app, request).await.map(drop)
}

fn check_files(files: &[ExportFile]) -> Result<()> {
    if files.is_empty() || (1..files.len()).any(|at| files[..at].contains(&files[at])) {
        return Err(Problem::request(
            "files",
            "name at least one file, and each only once",
        ));
    }

    Ok(())
}

pub async fn export(app: &Shared, target: &Target, request: ExportRequest) -> Result<Exported> {
    let files = request.files.clone();
    check_files(&files)?;

    let settings = settings_of(app, &request).await?;
    let evaluation = target.evaluation.clone();
    let EvaluationRequest {
        pedigree, model, ..
    } = app.store.request_of(&evaluation).await?;
    let solved = app.solved(&evaluation).await?;
    let relationships = solved.relationships.clone();
    let population = &relationships.population;
    let components =
        with_usual_heritabilities(&evaluation.metadata.components, &model, &relationships);

    let Entries {
        mut entries,
        evidence,
    } = entries(app, target, population).await?;
    let mut deregression: Option<DeregressionRequest> = None;
    if let Some(id) = &request.deregression {
        let resource = app.deregression_of(evaluation.key, id).await?;
        entries = proofs(app, &evaluation, &resource, population, &entries).await?;
        deregression = Some(app.store.request_of(&resource).await?);
    }

    let term = deregression
        .as_ref()
        .and_then(|request| request.term.clone());
    let chosen = settings.choose(&components, &term.unwrap_or_else(|| model.usual_term()))?;
    let term = components[chosen[0]].term.clone();

    let uploaded = deregression
        .as_ref()
        .and_then(|request| request.values.as_ref());
    let base = base_values(
        app,
        target,
        &solved,
        settings.base.as_ref(),
        uploaded,
        &term,
    )
    .await?;

    let is_single_step = solved.fit.effects.is_some() && uploaded.is_none();
    drop(solved);
    let traits = on_base(chosen, &components, entries, &base);
    let doubts = doubts(
        &files,
        is_single_step,
        is_herd_named(app, target, deregression.as_ref()).await?,
    );
    let herdbook: Option<Herdbook> = app
        .load_optional(pedigree.as_ref(), DatasetKind::Pedigree, "pedigree")
        .await?;
    let listed = app.store.listed(&evaluation).await?;
    let mut out = BufWriter::new(tempfile::tempfile_in(&app.store.files.scratch)?);

    app.heavy(move || {
        let wants_pedigree = files.contains(&ExportFile::Pedigree);
        let whole_pedigree = whole_pedigree(
            herdbook.as_ref().filter(|_| wants_pedigree),
            &model,
            &relationships.population,
        )?;
        let export = Export {
            settings: &settings,
            population: &relationships.population,
            whole_pedigree: whole_pedigree.as_ref(),
            herdbook: herdbook.as_ref(),
            evidence,
            traits,
            is_deregressed: request.deregression.is_some(),
            is_regression: model.genetic().is_regression(&term),
            version: evaluation.id,
            date: request.date.unwrap_or(listed.created_at.date_naive()),
        };

        let mut written = export.write(&files, request.archive, MOST_PEDIGREE_LINES, &mut out)?;
        written.warnings.splice(0..0, doubts);
        out.rewind()?;
        Ok(Exported {
            written,
            file: out.into_inner().map_err(|error| error.into_error())?,
        })
    })
    .await
}
