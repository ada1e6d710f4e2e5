//! Exports. Each is written to a scratch file first, so that a fault in its last line is still a proper error.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};

use chrono::NaiveDate;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::formats::DatasetKind;
use crate::formats::csv_output::Cell;
use crate::formats::export::{Entry, Export, ExportFile, ExportSettings};
use crate::formats::results::{BREEDING_VALUES, Layout, PROOFS, RELIABILITIES, Row};
use crate::genetics::deregression::weights::Daughters;
use crate::genetics::pedigree::{Herdbook, Population};
use crate::genetics::request::EvaluationRequest;
use crate::problem::{Code, Problem, Result};
use crate::service::operations::submit::DeregressionRequest;
use crate::service::store::releases::Target;
use crate::service::store::resources::{Collection, Listed, Resource};
use crate::service::{App, Shared};

#[derive(Deserialize, ToSchema)]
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
    pub name: String,
    pub content_type: &'static str,
    pub file: File,
}

async fn each_row(
    app: &App,
    layout: &Layout,
    batch: i64,
    mut take: impl FnMut(usize, Row) -> Option<()>,
) -> Result<usize> {
    let mut count = 0;
    loop {
        let rows = app.store.read(layout, batch, count as i64, 20_000).await?;
        if rows.is_empty() {
            return Ok(count);
        }
        for row in rows {
            take(count, row).ok_or_else(|| Problem::internal("a stored row does not match its evaluation"))?;
            count += 1;
        }
    }
}

/// For each component, each node's entry; and for each node, whether it has a genotype and records or progeny.
type Entries = (Vec<Vec<Option<Entry>>>, Vec<[bool; 2]>);

async fn entries(app: &App, target: &Target, population: &Population) -> Result<Entries> {
    let (first, deleted) =
        (population.groups, || Problem::new(Code::NotFound, "a result was deleted during the export"));
    let (mut entries, mut evidence) = (
        vec![vec![None; population.len()]; target.evaluation.brief.components.len()],
        vec![[false; 2]; population.len()],
    );
    let values = each_row(app, &BREEDING_VALUES, target.evaluation.ready()?, |position, row| {
        let [_, Cell::Numbers(values), .., Cell::Flag(genotyped), Cell::Integer(records), Cell::Integer(progeny), _] =
            &row[..]
        else {
            return None;
        };
        evidence[first + position] = [*genotyped, records + progeny > 0];
        entries.iter_mut().zip(values).for_each(|(entries, &value)| {
            entries[first + position] = Some(Entry { value, reliability: None, daughters: Daughters::default() })
        });
        Some(())
    });
    let mut counts = vec![values.await?];
    if let Some((_, batch)) = target.reliabilities {
        let reliabilities = each_row(app, &RELIABILITIES, batch, |position, row| {
            for (j, entries) in entries.iter_mut().enumerate() {
                let (entry, Cell::Numbers(reliabilities)) = (entries[first + position].as_mut()?, &row[2]) else {
                    return None;
                };
                entry.reliability = Some(reliabilities[j]);
                if let [Cell::Integers(daughters), Cell::Integers(herds), Cell::Numbers(effective)] = &row[3..] {
                    entry.daughters =
                        Daughters { count: daughters[j] as u32, herds: herds[j] as u32, effective: effective[j] };
                }
            }
            Some(())
        });
        counts.push(reliabilities.await?);
    }
    if counts.iter().all(|&count| count == population.animals().len()) {
        Ok((entries, evidence))
    } else {
        Err(deleted())
    }
}

/// For each component, each node's proof. A proof without daughter counts of its own takes them from `entries`.
pub async fn proofs(
    app: &App,
    evaluation: &Resource,
    deregression: &Resource,
    population: &Population,
    entries: &[Vec<Option<Entry>>],
) -> Result<Vec<Vec<Option<Entry>>>> {
    let mut proofs = vec![vec![None; population.len()]; evaluation.brief.components.len()];
    each_row(app, &PROOFS, deregression.ready()?, |_, row| {
        let [
            Cell::Text(animal),
            Cell::Text(name),
            _,
            Cell::Number(value),
            _,
            Cell::Text(term),
            Cell::Number(reliability),
            counts @ ..,
        ] = &row[..]
        else {
            return None;
        };
        let (j, node) = (
            evaluation.brief.components.iter().position(|own| (&own.term, &own.trait_name) == (term, name))?,
            population.find_animal(animal)?,
        );
        let daughters = match counts {
            [Cell::Integer(count), Cell::Integer(herds), Cell::Number(effective)] => {
                Daughters { count: *count as u32, herds: *herds as u32, effective: *effective }
            }
            _ => entries.get(j).and_then(|entries| entries[node]).map(|entry| entry.daughters).unwrap_or_default(),
        };
        proofs[j][node] = Some(Entry { value: *value, reliability: Some(*reliability), daughters });
        Some(())
    })
    .await?;
    Ok(proofs)
}

pub async fn export(app: &Shared, target: &Target, request: ExportRequest) -> Result<Exported> {
    let (evaluation, files) = (target.evaluation.clone(), request.files);
    if files.is_empty() || (1..files.len()).any(|at| files[..at].contains(&files[at])) {
        return Err(Problem::request("files", "name at least one file, and each only once"));
    }
    let settings = match (request.settings, &request.profile) {
        (Some(_), Some(_)) => return Err(Problem::request("profile", "give either a profile or settings")),
        (None, Some(name)) => serde_json::from_value(
            app.store.export_profile(name).await.map_err(|problem| problem.at("profile"))?.settings,
        )
        .map_err(Problem::internal)?,
        (settings, None) => settings.unwrap_or_default(),
    };
    let (relationships, fit) = app.solved(&evaluation).await?;
    let base = settings.base.as_ref().map_or_else(
        || Ok(target.base()),
        |base| base.values(&relationships.population, &fit.values, "settings.base"),
    )?;
    let ((mut entries, evidence), mut term) = (entries(app, target, &relationships.population).await?, None);
    if let Some(id) = &request.deregression {
        let deregression = app.deregression_of(evaluation.key, id).await?;
        entries = proofs(app, &evaluation, &deregression, &relationships.population, &entries).await?;
        term = app.store.request_of::<DeregressionRequest>(&deregression).await?.term;
    }
    let mut traits = Vec::new();
    for j in settings.choose(&evaluation.brief.components, term.as_deref())? {
        entries[j].iter_mut().flatten().for_each(|entry| entry.value -= base[j]);
        traits.push((evaluation.brief.components[j].clone(), std::mem::take(&mut entries[j])));
    }
    let pedigree = app.store.request_of::<EvaluationRequest>(&evaluation).await?.pedigree;
    let herdbook: Option<Herdbook> = app.load_optional(pedigree.as_ref(), DatasetKind::Pedigree, "pedigree").await?;
    let listed: Listed = serde_json::from_value(app.store.describe(Collection::Evaluations, &evaluation.id).await?)
        .map_err(Problem::internal)?;
    let (date, file) =
        (request.date.unwrap_or(listed.created_at.date_naive()), tempfile::tempfile_in(&app.store.files.scratch)?);
    app.heavy(move || {
        let (population, is_deregressed) = (&relationships.population, request.deregression.is_some());
        let export = Export {
            settings: &settings,
            population,
            herdbook: herdbook.as_ref(),
            evidence,
            traits,
            is_deregressed,
            version: evaluation.id,
            date,
        };
        let mut out = BufWriter::new(file);
        let (name, content_type) = match files[..] {
            [only] if !request.archive => {
                export.write(only, &files, &mut out)?;
                (
                    export.name(only),
                    match only {
                        ExportFile::Icar => "application/json",
                        ExportFile::Csv => "text/csv; charset=utf-8",
                        _ => "text/plain; charset=utf-8",
                    },
                )
            }
            _ => export.archive(&files, &mut out).map(|()| (format!("{}.zip", export.version), "application/zip"))?,
        };
        out.flush()?;
        out.rewind()?;
        Ok(Exported { name, content_type, file: out.into_inner().map_err(|error| error.into_error())? })
    })
    .await
}
