//! Datasets and results: one table for all, with what each needs and the files that each has.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Store;
use super::decoding::{as_json, by_name, from_row};
use super::metadata::Metadata;
use super::queries::{bound, not_found, row};
use crate::formats::DatasetKind;
use crate::genetics::inputs::request::name_of;
use crate::problem::{Code, Problem, Result};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Collection {
    Datasets,
    Evaluations,
    DryRuns,
    Reliabilities,
    Deregressions,
    VarianceEstimates,
    Validations,
    Imputations,
    RoutineRuns,
}

impl Collection {
    pub fn singular(self) -> &'static str {
        match self {
            Self::Datasets => "dataset",
            Self::Evaluations => "evaluation",
            Self::DryRuns => "dry-run",
            Self::Reliabilities => "reliability",
            Self::Deregressions => "deregression",
            Self::VarianceEstimates => "variance-estimate",
            Self::Validations => "validation",
            Self::Imputations => "imputation",
            Self::RoutineRuns => "routine-run",
        }
    }
}

#[derive(Clone)]
pub struct Resource {
    pub key: i64,
    pub id: String,
    pub collection: Collection,
    pub evaluation: Option<i64>,
    pub metadata: Metadata,
    /// `None` until it is ready.
    pub batch: Option<i64>,
    pub fingerprint: String,
}

by_name!(Collection, DatasetKind);

as_json!(Metadata);

from_row!(Resource: key, id, collection, evaluation, metadata, batch, fingerprint);

pub(super) const RESOURCE: &str =
    "select key, id, collection, evaluation, brief as metadata, batch, fingerprint from resources";

/// The roles of a resource's files.
pub mod role {
    /// Of a dataset.
    pub const DATA: &str = "data";
    /// How the roles of updated genotypes' further files start. They sort in their order.
    pub const UPDATE: &str = "update-";
    pub const RELATIONSHIPS: &str = "relationships";
    /// The relationships without their genotypes, which a routine's evaluation keeps for good.
    pub const PEDIGREE: &str = "pedigree";
    pub const FIT: &str = "fit";
    /// What a later evaluation can start from.
    pub const START: &str = "start";
    pub const REFERENCE: &str = "reference";
    pub const ERROR_VARIANCES: &str = "error_variances";
    pub const CHECKPOINT: &str = "checkpoint";
    /// How the roles of a run's files start, which it needs only until its job ends.
    pub const SENT: &str = "sent-";
}

impl Resource {
    pub fn ready(&self) -> Result<i64> {
        let detail = || {
            format!(
                "the {} {} has no result: its job has not succeeded",
                self.collection.singular(),
                self.id
            )
        };
        self.batch
            .ok_or_else(|| Problem::new(Code::NotReady, detail()))
    }
}

pub(super) const JOINED: &str = "\
    from resources r left join jobs j on j.resource = r.key left join resources \
    e on e.key = r.evaluation";

impl Store {
    pub async fn resource(&self, collection: Collection, id: &str) -> Result<Resource> {
        let found = row(
            &self.pool,
            &format!("{RESOURCE} where id = $1 and collection = $2"),
            bound![id, name_of(collection)],
        )
        .await?;
        found.ok_or_else(|| not_found(collection.singular(), id))
    }

    pub async fn resource_by_key(&self, key: i64) -> Result<Resource> {
        row(
            &self.pool,
            &format!("{RESOURCE} where key = $1"),
            bound![key],
        )
        .await?
        .ok_or_else(|| Problem::new(Code::NotFound, "the result was deleted"))
    }

    async fn field<T: DeserializeOwned>(&self, resource: &Resource, expression: &str) -> Result<T> {
        let sql = sqlx::AssertSqlSafe(format!(
            "select ({expression})::text from resources where key = $1"
        ));
        let text: Option<Option<String>> = sqlx::query_scalar(sql)
            .bind(resource.key)
            .fetch_optional(&self.pool)
            .await?;
        serde_json::from_str(
            &text
                .flatten()
                .ok_or_else(|| not_found("result for", &resource.id))?,
        )
        .map_err(Problem::internal)
    }

    pub async fn request_of<T: DeserializeOwned>(&self, resource: &Resource) -> Result<T> {
        self.field(resource, "request").await
    }

    /// `T` may take only some of the result's fields.
    pub async fn result_of<T: DeserializeOwned>(&self, resource: &Resource) -> Result<T> {
        resource.ready()?;
        self.field(resource, "result").await
    }

    /// The names of the files whose roles start so, in the order of their roles.
    pub async fn files_of(&self, resource: i64, start: &str) -> Result<Vec<String>> {
        let sql = "select name from files where resource = $1 and starts_with(role, $2) order by
            role collate \"C\"";
        Ok(sqlx::query_scalar(sql)
            .bind(resource)
            .bind(start)
            .fetch_all(&self.pool)
            .await?)
    }

    pub async fn file_of(&self, resource: i64, role: &str) -> Result<Option<String>> {
        Ok(
            sqlx::query_scalar("select name from files where resource = $1 and role = $2")
                .bind(resource)
                .bind(role)
                .fetch_optional(&self.pool)
                .await?,
        )
    }
}
