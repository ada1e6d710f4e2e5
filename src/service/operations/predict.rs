//! New animals' values, from the resident model. A few animals and a batch go separate ways, so
//! that a calf never waits behind a file of thousands; and work stops when its client leaves.

use std::sync::Arc;

use rayon::prelude::*;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::models::for_prediction;
use super::upload::Received;
use crate::formats::genotypes::{self, ReadGenotypes, blupf90};
use crate::formats::{DatasetKind, ReadOptions, Source, json, read_dataset};
use crate::genetics::follow_ups::prediction::{
    AlleleSource, Inquiry, NewAnimal, Prediction, Predictor,
};
use crate::genetics::follow_ups::presentation::Showing;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::pedigree::Herdbook;
use crate::guess::{Guess, Notes};
use crate::problem::{Code, Problem, Result};
use crate::progress::Progress;
use crate::service::store::keys::Role;
use crate::service::store::releases::Target;
use crate::service::{App, Shared};
use crate::warning::Warning;

/// Up to this many animals are not a batch.
pub(super) const FEW_ANIMALS: usize = 8;

/// A body of this size is read at once. One calf's FinalReport is smaller.
pub(super) const SMALL_BODY_BYTES: u64 = 8_000_000;

/// JSON of this size is parsed in less time than it would wait for a thread.
const SHORT_JSON_BYTES: usize = 200_000;
/// Between requests, at 0, and jobs, at 19.
pub(super) const BATCH_PRIORITY: i32 = 10;

/// Either animals or a dataset.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PredictionRequest {
    /// At most `max_batch_animals` of the settings.
    #[serde(default)]
    pub animals: Option<Vec<AnimalRequest>>,
    /// Genotypes, matched by SNP name and counted allele.
    #[serde(default)]
    pub dataset: Option<String>,
    /// With `dataset`: a pedigree that has these animals' parents.
    #[serde(default)]
    pub pedigree: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AnimalRequest {
    pub id: String,
    /// An animal or group of the evaluation, or an animal earlier in this request.
    #[serde(default)]
    pub sire: Option<String>,
    #[serde(default)]
    pub dam: Option<String>,
    /// A digit per SNP (5 for missing) in the order of the evaluation's first genotype dataset as it was uploaded.
    pub genotype: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Predictions {
    pub predictions: Vec<Prediction>,
    /// On reading and matching a file.
    pub warnings: Vec<Warning>,
    /// What a file did not say for itself, and how it was settled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub guesses: Vec<Guess>,
}

/// A request's body.
pub enum Subjects {
    /// A [`PredictionRequest`].
    Json(Vec<u8>),
    /// Genotype files, and perhaps a pedigree with "pedigree" in its name.
    Files(Received, Box<ReadOptions>),
}

struct GenotypeFile {
    genotypes: Genotypes,
    pedigree: Option<Herdbook>,
    notes: Notes,
}

enum Loaded {
    Listed(Vec<AnimalRequest>),
    File(Box<GenotypeFile>),
}

/// The server drops a request's future when its client leaves, and this with it.
struct CancelOnDrop(Arc<Progress>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

fn check_batch(animals: usize, limit: usize) -> Result<()> {
    if animals <= limit {
        return Ok(());
    }
    let detail = format!(
        "{animals} animals pass the limit of {limit} in one prediction; send them in parts, or \
         raise the setting max_batch_animals"
    );
    Err(Problem::new(Code::TooLarge, detail).at("animals"))
}

/// The animals of a long body are counted before any is kept.
fn parse_request(body: &[u8], limit: usize) -> Result<PredictionRequest> {
    #[derive(Deserialize)]
    struct Counted {
        animals: Vec<IgnoredAny>,
    }
    let shortest_animal = r#"{"id":"","genotype":""}"#.len();
    if body.len() / shortest_animal > limit
        && let Ok(Counted { animals }) = json::parse(body)
    {
        check_batch(animals.len(), limit)?;
    }
    json::parse(body)
}

async fn load_request(app: &App, request: PredictionRequest, role: Role) -> Result<Loaded> {
    match request {
        PredictionRequest {
            animals: Some(animals),
            dataset: None,
            pedigree: None,
        } => Ok(Loaded::Listed(animals)),
        PredictionRequest {
            dataset: Some(_), ..
        } if role == Role::Portal => {
            let detail = "a portal key cannot read datasets; send the genotypes themselves";
            Err(Problem::new(Code::Forbidden, detail).at("dataset"))
        }
        PredictionRequest {
            animals: None,
            dataset: Some(id),
            pedigree,
        } => {
            let dataset = app.dataset(&id, DatasetKind::Genotypes, "dataset").await?;
            let (animals, _) = dataset.metadata.calls.unwrap_or_default();
            check_batch(animals, app.settings.max_batch_animals)
                .map_err(|problem| problem.at("dataset"))?;

            let pedigree = app
                .load_optional(pedigree.as_ref(), DatasetKind::Pedigree, "pedigree")
                .await?;
            let genotypes = app.genotypes(&dataset).await?;
            Ok(Loaded::File(Box::new(GenotypeFile {
                genotypes,
                pedigree,
                notes: Notes::default(),
            })))
        }
        _ => Err(Problem::request(
            "animals",
            "give either animals, or a dataset with perhaps its pedigree",
        )),
    }
}

fn read_files(
    app: &App,
    received: &Received,
    options: &ReadOptions,
    progress: &Arc<Progress>,
) -> Result<Loaded> {
    let sources = received.sources(app, progress)?;
    sources.check_options(options)?;
    let is_pedigree = |source: &Source| {
        sources.files.len() > 1 && source.base_name().to_lowercase().contains("pedigree")
    };
    let (pedigrees, others): (Vec<Source>, Vec<Source>) =
        sources.files.iter().cloned().partition(is_pedigree);

    let ReadGenotypes {
        genotypes,
        mut notes,
        ..
    } = genotypes::read(&others, options)?;
    let mut pedigree = None;
    if !pedigrees.is_empty() {
        let read = read_dataset(DatasetKind::Pedigree, &pedigrees, options)?;
        pedigree = read.dataset.into_pedigree();
        notes.guesses.extend(read.report.guesses);
        // The calves' parents have their rows in the evaluation.
        let concerns_calves = |warning: &Warning| {
            !matches!(
                &*warning.code,
                "parent_without_row" | "parent_with_many_progeny"
            )
        };
        notes
            .warnings
            .extend(read.report.warnings.into_iter().filter(concerns_calves));
    }

    Ok(Loaded::File(Box::new(GenotypeFile {
        genotypes,
        pedigree,
        notes,
    })))
}

async fn load(
    app: &Shared,
    subjects: Subjects,
    role: Role,
    progress: &Arc<Progress>,
) -> Result<Loaded> {
    let limit = app.settings.max_batch_animals;
    match subjects {
        Subjects::Json(body) => {
            let request = if body.len() <= SHORT_JSON_BYTES {
                parse_request(&body, limit)?
            } else {
                let lane = app.predictions.for_bytes(body.len() as u64);
                lane.run(move || parse_request(&body, limit)).await?
            };
            load_request(app, request, role).await
        }
        Subjects::Files(received, options) => {
            let lane = app.predictions.for_bytes(received.bytes());
            let app = app.clone();
            let progress = progress.clone();
            lane.run(move || read_files(&app, &received, &options, &progress))
                .await
        }
    }
}

fn listed(predictor: &Predictor, animal: AnimalRequest) -> NewAnimal {
    let refuse = |(at, digit): (usize, char)| {
        Problem::data(format!(
            "SNP {} is {digit:?}; a call is 0, 1, 2, or 5 for missing",
            at + 1
        ))
        .in_column(at + 1)
    };
    let codes = blupf90::parse_calls(animal.genotype.trim()).map_err(refuse);
    predictor.new_animal(
        animal.id,
        [animal.sire, animal.dam],
        codes,
        AlleleSource::Request,
    )
}

impl Loaded {
    fn count(&self) -> usize {
        match self {
            Self::Listed(animals) => animals.len(),
            Self::File(file) => file.genotypes.ids.len(),
        }
    }

    fn into_animals(
        self,
        predictor: &Predictor,
        progress: &Progress,
    ) -> Result<(Vec<NewAnimal>, Notes)> {
        match self {
            Self::Listed(animals) => {
                let new = |animal| progress.check().map(|()| listed(predictor, animal));
                let animals: Result<_> = if predictor.imputes() {
                    animals.into_par_iter().map(new).collect()
                } else {
                    animals.into_iter().map(new).collect()
                };
                Ok((animals?, Notes::default()))
            }
            Self::File(mut file) => {
                let (animals, on_matching) =
                    predictor.animals_of(&file.genotypes, file.pedigree.as_ref(), progress)?;
                file.notes.warnings.extend(on_matching);
                Ok((animals, file.notes))
            }
        }
    }
}

/// Returns [`Predictions`] as JSON: writing out a large batch is work for its lane too.
pub async fn predict(
    app: &Shared,
    target: &Target,
    subjects: Subjects,
    role: Role,
) -> Result<Vec<u8>> {
    let progress = Arc::new(Progress::default());
    let _client_waits = CancelOnDrop(progress.clone());

    let models = for_prediction(app, target).await?;
    let loaded = load(app, subjects, role, &progress).await?;
    let count = loaded.count();
    check_batch(count, app.settings.max_batch_animals)?;

    let showing = app.showing(target).await?;
    let base = target.base();
    let lane = app.predictions.for_animals(count);
    if count <= FEW_ANIMALS {
        let predictor = models.predictor.clone();
        let (animals, notes) = match loaded {
            // These take less time than handing them to a thread, where they would wait.
            Loaded::Listed(_) if !predictor.imputes() => {
                loaded.into_animals(&predictor, &progress)?
            }
            _ => {
                lane.run(move || loaded.into_animals(&predictor, &progress))
                    .await?
            }
        };
        return written(
            app.predictions
                .predict_few(models, Inquiry { animals, base })
                .await?,
            notes,
            &showing,
        );
    }

    lane.run(move || {
        let (animals, notes) = loaded.into_animals(&models.predictor, &progress)?;
        written(
            models.predictor.predict(
                animals,
                models.error_variances.as_deref(),
                &base,
                &progress,
            )?,
            notes,
            &showing,
        )
    })
    .await
}

fn written(
    mut predictions: Vec<Prediction>,
    Notes { guesses, warnings }: Notes,
    showing: &Showing,
) -> Result<Vec<u8>> {
    for prediction in &mut predictions {
        for (j, value) in prediction.values.iter_mut().enumerate() {
            value.reading = showing.reading(j, value.ebv, value.reliability);
        }
    }
    metrics::counter!("herdstep_predictions_total").increment(predictions.len() as u64);
    serde_json::to_vec(&Predictions {
        predictions,
        warnings,
        guesses,
    })
    .map_err(Problem::internal)
}
