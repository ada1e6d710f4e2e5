//! New animals' values, from the resident model and on a thread pool of their own.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::models::for_prediction;
use super::upload::Received;
use crate::formats::genotypes::{self, blupf90};
use crate::formats::{DatasetKind, ReadOptions};
use crate::genetics::genotypes::Genotypes;
use crate::genetics::pedigree::Herdbook;
use crate::genetics::prediction::{NewAnimal, Prediction, Predictor};
use crate::problem::{Code, Problem, Result};
use crate::service::Shared;
use crate::service::store::keys::Role;
use crate::service::store::releases::Target;
use crate::warning::Warning;

/// Either animals or a dataset.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PredictionRequest {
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

#[derive(Serialize, ToSchema)]
pub struct Predictions {
    pub predictions: Vec<Prediction>,
    /// On reading and matching a file.
    pub warnings: Vec<Warning>,
}

pub enum Subjects {
    Request(PredictionRequest),
    /// Genotype files, and perhaps a pedigree with "pedigree" in its name.
    Files(Received),
}

enum Loaded {
    Listed(Vec<AnimalRequest>),
    File(Box<(Genotypes, Option<Herdbook>, Vec<Warning>)>),
}

async fn load(app: &Shared, subjects: Subjects, role: Role) -> Result<Loaded> {
    match subjects {
        Subjects::Request(PredictionRequest { animals: Some(animals), dataset: None, pedigree: None }) => {
            Ok(Loaded::Listed(animals))
        }
        Subjects::Request(PredictionRequest { dataset: Some(_), .. }) if role == Role::Portal => {
            Err(Problem::new(Code::Forbidden, "a portal key cannot read datasets; send the genotypes themselves")
                .at("dataset"))
        }
        Subjects::Request(PredictionRequest { animals: None, dataset: Some(id), pedigree }) => {
            let book = app.load_optional(pedigree.as_ref(), DatasetKind::Pedigree, "pedigree").await?;
            Ok(Loaded::File(Box::new((app.load(&id, DatasetKind::Genotypes, "dataset").await?, book, Vec::new()))))
        }
        Subjects::Request(_) => {
            Err(Problem::request("animals", "give either animals, or a dataset with perhaps its pedigree"))
        }
        Subjects::Files(received) => {
            let shared = app.clone();
            app.heavy(move || {
                let (sources, options) = (received.sources(&shared)?, ReadOptions::default());
                let is_pedigree = |source: &crate::formats::Source| {
                    sources.files.len() > 1 && source.base_name().to_lowercase().contains("pedigree")
                };
                let (pedigrees, others): (Vec<_>, Vec<_>) = sources.files.iter().cloned().partition(is_pedigree);
                let book = (!pedigrees.is_empty())
                    .then(|| crate::formats::read_dataset(DatasetKind::Pedigree, &pedigrees, &options))
                    .transpose()?;
                let (genotypes, _, warnings) = genotypes::read(&others, &options)?;
                Ok(Loaded::File(Box::new((
                    genotypes,
                    book.and_then(|loaded| loaded.dataset.into_pedigree()),
                    warnings,
                ))))
            })
            .await
        }
    }
}

fn listed(predictor: &Predictor, animal: AnimalRequest) -> NewAnimal {
    let refuse = |(at, digit): (usize, char)| {
        Problem::data(format!("SNP {} is {digit:?}; a call is 0, 1, 2, or 5 for missing", at + 1)).in_column(at + 1)
    };
    let calls =
        blupf90::parse_calls(animal.genotype.trim()).map_err(refuse).and_then(|calls| predictor.select_calls(&calls));
    NewAnimal { id: animal.id, parents: [animal.sire, animal.dam], calls }
}

pub async fn predict(app: &Shared, target: &Target, subjects: Subjects, role: Role) -> Result<Predictions> {
    let ((predictor, models), base) = (for_prediction(app, target).await?, target.base());
    let (loaded, (answer, answered)) = (load(app, subjects, role).await?, tokio::sync::oneshot::channel());
    let work = move || {
        let (animals, warnings) = match loaded {
            Loaded::Listed(animals) => {
                (animals.into_iter().map(|animal| listed(&predictor, animal)).collect(), Vec::new())
            }
            Loaded::File(file) => predictor
                .animals_of(&file.0, file.1.as_ref())
                .map(|(animals, warnings)| (animals, [file.2, warnings].concat()))?,
        };
        metrics::counter!("herdstep_predictions_total").increment(animals.len() as u64);
        Ok(Predictions {
            predictions: predictor.predict(animals, models.as_deref().map(Vec::as_slice), &base),
            warnings,
        })
    };
    app.predictions.spawn_fifo(move || _ = answer.send(work()));
    answered.await.map_err(|_| Problem::internal("the prediction failed"))?
}
