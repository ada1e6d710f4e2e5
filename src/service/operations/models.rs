//! Datasets and models, from the store or from memory.

use std::sync::Arc;

use crate::formats::DatasetKind;
use crate::formats::stored::Stored;
use crate::genetics::base::Base;
use crate::genetics::evaluation::Fit;
use crate::genetics::prediction::Predictor;
use crate::genetics::relationship::Relationships;
use crate::genetics::reliability::NewAnimalModel;
use crate::genetics::request::{EvaluationRequest, name_of};
use crate::problem::{Code, Problem, Result};
use crate::service::store::releases::Target;
use crate::service::store::resources::{Collection, Resource};
use crate::service::store::tables::DATA;
use crate::service::{App, Shared, blocking};

/// The roles of a result's files.
pub const RELATIONSHIPS: &str = "relationships";
pub const FIT: &str = "fit";
pub const ERROR_VARIANCES: &str = "error_variances";

impl App {
    /// A resource that a request names at `path`. That it is absent is a fault of the request.
    pub async fn named(&self, collection: Collection, id: &str, path: &str) -> Result<Resource> {
        self.store.resource(collection, id).await.map_err(|problem| {
            if problem.code == Code::NotFound { Problem::request(path, &problem.detail) } else { problem }
        })
    }

    pub async fn dataset(&self, id: &str, kind: DatasetKind, path: &str) -> Result<Resource> {
        let dataset = self.named(Collection::Datasets, id, path).await?;
        match dataset.brief.kind {
            Some(own) if own == kind => Ok(dataset),
            own => Err(Problem::request(path, format!("{id} is of the kind {}, not {}", name_of(own), name_of(kind)))),
        }
    }

    async fn file_name(&self, resource: i64, role: &str) -> Result<String> {
        self.store
            .file_of(resource, role)
            .await?
            .ok_or_else(|| Problem::new(Code::NotFound, "what this needs has just been deleted"))
    }

    pub async fn file<T: Stored>(&self, resource: i64, role: &str) -> Result<T> {
        self.store.files.read(&self.file_name(resource, role).await?).await
    }

    pub async fn load<T: Stored>(&self, id: &str, kind: DatasetKind, path: &str) -> Result<T> {
        self.file(self.dataset(id, kind, path).await?.key, DATA).await
    }

    pub async fn load_optional<T: Stored>(
        &self,
        id: Option<&String>,
        kind: DatasetKind,
        path: &str,
    ) -> Result<Option<T>> {
        Ok(match id {
            Some(id) => Some(self.load(id, kind, path).await?),
            None => None,
        })
    }

    /// An evaluation's prepared relationships, which evaluations on the same data and settings share.
    pub async fn prepared_for(&self, evaluation: &Resource) -> Result<Arc<Relationships>> {
        let name = self.file_name(evaluation.key, RELATIONSHIPS).await?;
        let files = self.store.files.clone();
        let file = name.clone();
        let load = async move {
            let relationships: Relationships = files.read(&file).await?;
            let bytes = relationships.bytes();
            Ok((Arc::new(relationships), bytes))
        };
        self.resident.get((RELATIONSHIPS, &name, &evaluation.id), load).await
    }

    /// An evaluation's relationships, with the animals that its records added, and its values.
    pub async fn solved(&self, evaluation: &Resource) -> Result<(Arc<Relationships>, Fit)> {
        let (prepared, fit) = (self.prepared_for(evaluation).await?, self.file::<Fit>(evaluation.key, FIT).await?);
        blocking(move || Ok((prepared.with_founders(fit.added.iter()), fit))).await
    }

    /// What a genetic base subtracts from each of an evaluation's components.
    pub async fn base_values(&self, evaluation: &Resource, base: Option<Base>) -> Result<Vec<f64>> {
        let Some(base) = base else { return Ok(vec![0.0; evaluation.brief.components.len()]) };
        let (relationships, fit) = self.solved(evaluation).await?;
        blocking(move || base.values(&relationships.population, &fit.values, "base")).await
    }
}

/// What predicting needs: the evaluation's effects and, after a reliability job, its error variances.
pub async fn for_prediction(
    app: &Shared,
    target: &Target,
) -> Result<(Arc<Predictor>, Option<Arc<Vec<NewAnimalModel>>>)> {
    let (shared, evaluation, id) = (app.clone(), target.evaluation.clone(), &target.evaluation.id);
    let load = async move {
        let ((relationships, fit), request) =
            (shared.solved(&evaluation).await?, shared.store.request_of::<EvaluationRequest>(&evaluation).await?);
        let predictor = blocking(move || {
            Predictor::new(relationships, fit, evaluation.brief.components, request.qc.min_animal_call_rate)
        })
        .await?;
        let bytes = predictor.bytes();
        Ok((Arc::new(predictor), bytes))
    };
    let predictor = app.resident.get(("predictor", id, id), load).await?;
    let Some((key, _)) = target.reliabilities else { return Ok((predictor, None)) };
    let shared = app.clone();
    let load = async move {
        let models: Vec<NewAnimalModel> = shared.file(key, ERROR_VARIANCES).await?;
        let bytes = models.iter().map(|model| model.errors.bytes() + 4 * model.pedigree.len() as u64).sum();
        Ok((Arc::new(models), bytes))
    };
    Ok((predictor, Some(app.resident.get((ERROR_VARIANCES, &key.to_string(), id), load).await?)))
}
