//! Datasets and models, from the store or from memory.

use std::sync::Arc;

use crate::formats::DatasetKind;
use crate::formats::stored::Stored;
use crate::genetics::follow_ups::base::Base;
use crate::genetics::follow_ups::prediction::Predictor;
use crate::genetics::follow_ups::reliability::NewAnimalModel;
use crate::genetics::inputs::genotypes::{Genotypes, merge};
use crate::genetics::inputs::request::{EvaluationRequest, name_of};
use crate::genetics::inputs::updates::current_batches;
use crate::genetics::model::relationship::Relationships;
use crate::genetics::solving::Fit;
use crate::in_memory::resident::{Loaded, ModelKey};
use crate::problem::{Code, Problem, Result};
use crate::service::store::releases::{ReadyResult, Target};
use crate::service::store::resources::role::{
    DATA, ERROR_VARIANCES, FIT, PEDIGREE, RELATIONSHIPS, UPDATE,
};
use crate::service::store::resources::{Collection, Resource};
use crate::service::threads::blocking;
use crate::service::{App, Shared};

pub struct Solved {
    /// With the animals that the evaluation's records added, and perhaps without the genotypes.
    pub relationships: Arc<Relationships>,
    pub fit: Fit,
}

impl App {
    /// A resource that a request names at `path`. That it is absent is a fault of the request.
    pub async fn named(&self, collection: Collection, id: &str, path: &str) -> Result<Resource> {
        self.store
            .resource(collection, id)
            .await
            .map_err(|problem| {
                if problem.code == Code::NotFound {
                    Problem::request(path, &problem.detail)
                } else {
                    problem
                }
            })
    }

    pub async fn dataset(&self, id: &str, kind: DatasetKind, path: &str) -> Result<Resource> {
        let dataset = self.named(Collection::Datasets, id, path).await?;
        match dataset.metadata.kind {
            Some(found) if found == kind => Ok(dataset),
            found => Err(Problem::request(
                path,
                format!(
                    "{id} is of the kind {}, not {}",
                    name_of(found),
                    name_of(kind)
                ),
            )),
        }
    }

    async fn file_name(&self, resource: i64, role: &str) -> Result<String> {
        self.store
            .file_of(resource, role)
            .await?
            .ok_or_else(|| Problem::new(Code::NotFound, "what this needs has just been deleted"))
    }

    pub async fn file<T: Stored>(&self, resource: i64, role: &str) -> Result<T> {
        self.store
            .files
            .read(&self.file_name(resource, role).await?)
            .await
    }

    pub async fn load<T: Stored>(&self, id: &str, kind: DatasetKind, path: &str) -> Result<T> {
        self.file(self.dataset(id, kind, path).await?.key, DATA)
            .await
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

    /// A genotype dataset's samples: one batch, and one more for each update that brought any.
    pub async fn batches(&self, dataset: &Resource) -> Result<Vec<Genotypes>> {
        let first = self.file(dataset.key, DATA).await?;
        let mut updates = Vec::new();
        for name in self.store.files_of(dataset.key, UPDATE).await? {
            updates.push(self.store.files.read(&name).await?);
        }
        blocking(move || current_batches(first, updates)).await
    }

    /// The same as one.
    pub async fn genotypes(&self, dataset: &Resource) -> Result<Genotypes> {
        let batches = self.batches(dataset).await?;
        blocking(move || Ok(merge(batches, 0.0)?.genotypes)).await
    }

    pub async fn check_not_cleared(&self, evaluation: &Resource) -> Result<()> {
        let is_cleared = self
            .store
            .file_of(evaluation.key, RELATIONSHIPS)
            .await?
            .is_none()
            && self
                .store
                .file_of(evaluation.key, PEDIGREE)
                .await?
                .is_some();
        if is_cleared {
            let detail = "this is one of a routine's older evaluations, which keep their values \
                but not their genomic matrices; submit its request again to get those back";
            return Err(Problem::new(Code::NotReady, detail));
        }
        Ok(())
    }

    /// An evaluation's prepared relationships, which evaluations on the same data and settings
    /// share.
    pub async fn prepared_for(&self, evaluation: &Resource) -> Result<Arc<Relationships>> {
        self.check_not_cleared(evaluation).await?;
        self.relationships_in(evaluation, RELATIONSHIPS).await
    }

    /// For what can do without the genotypes: one of these roles, the first that the evaluation
    /// has.
    pub async fn relationships_of(
        &self,
        evaluation: &Resource,
        [wanted, other]: [&str; 2],
    ) -> Result<Arc<Relationships>> {
        let has_wanted = self.store.file_of(evaluation.key, wanted).await?.is_some();
        let role = if has_wanted { wanted } else { other };
        self.relationships_in(evaluation, role).await
    }

    async fn relationships_in(
        &self,
        evaluation: &Resource,
        role: &str,
    ) -> Result<Arc<Relationships>> {
        let name = self.file_name(evaluation.key, role).await?;
        let files = self.store.files.clone();
        let file = name.clone();
        let load = async move {
            let relationships: Relationships = files.read(&file).await?;
            let bytes = relationships.bytes();
            Ok(Loaded {
                model: relationships,
                bytes,
            })
        };
        self.resident
            .get(ModelKey::Relationships(name), &evaluation.id, load)
            .await
    }

    pub async fn solved(&self, evaluation: &Resource) -> Result<Solved> {
        let roles = [PEDIGREE, RELATIONSHIPS];
        let prepared = self.relationships_of(evaluation, roles).await?;
        self.with_fit(evaluation, prepared).await
    }

    async fn with_fit(
        &self,
        evaluation: &Resource,
        prepared: Arc<Relationships>,
    ) -> Result<Solved> {
        let fit = self.file::<Fit>(evaluation.key, FIT).await?;
        blocking(move || {
            Ok(Solved {
                relationships: prepared.with_founders(fit.added.iter()),
                fit,
            })
        })
        .await
    }

    /// What a genetic base subtracts from each of an evaluation's components.
    pub async fn base_values(&self, evaluation: &Resource, base: Option<Base>) -> Result<Vec<f64>> {
        let Some(base) = base else {
            return Ok(vec![0.0; evaluation.metadata.components.len()]);
        };
        let Solved { relationships, fit } = self.solved(evaluation).await?;
        blocking(move || base.values(&relationships.population, &fit.values, "base")).await
    }
}

#[derive(Clone)]
pub struct PredictionModels {
    pub predictor: Arc<Predictor>,
    /// After a reliability job.
    pub error_variances: Option<Arc<NewAnimalModel>>,
}

async fn load_predictor(app: Shared, evaluation: Resource) -> Result<Loaded<Predictor>> {
    let prepared = app.prepared_for(&evaluation).await?;
    let Solved { relationships, fit } = app.with_fit(&evaluation, prepared).await?;
    let request: EvaluationRequest = app.store.request_of(&evaluation).await?;
    let least_call_rate = request.qc.min_animal_call_rate;
    let mut reference = app.reference_of(&evaluation).await?;
    if let (None, Some(first)) = (&reference, request.genotypes.first()) {
        let dataset = app.store.resource(Collection::Datasets, first).await?;
        reference = app.reference_of(&dataset).await?;
    }

    let model = blocking(move || {
        let predictor = Predictor::new(
            relationships,
            fit,
            evaluation.metadata.components,
            least_call_rate,
        )?;
        Ok(predictor.imputing_from(reference.map(Arc::new)))
    })
    .await?;

    Ok(Loaded {
        bytes: model.bytes(),
        model,
    })
}

async fn load_error_variances(app: Shared, reliabilities: i64) -> Result<Loaded<NewAnimalModel>> {
    let model: NewAnimalModel = app.file(reliabilities, ERROR_VARIANCES).await?;
    let bytes = model.bytes();
    Ok(Loaded { model, bytes })
}

pub async fn for_prediction(app: &Shared, target: &Target) -> Result<PredictionModels> {
    let evaluation = &target.evaluation;
    let load = load_predictor(app.clone(), evaluation.clone());
    let predictor = app
        .resident
        .get(ModelKey::Predictor(evaluation.key), &evaluation.id, load)
        .await?;

    let mut error_variances = None;
    if let Some(ReadyResult { key, .. }) = target.reliabilities {
        let load = load_error_variances(app.clone(), key);
        error_variances = Some(
            app.resident
                .get(ModelKey::ErrorVariances(key), &evaluation.id, load)
                .await?,
        );
    }
    Ok(PredictionModels {
        predictor,
        error_variances,
    })
}
