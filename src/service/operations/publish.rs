//! Publishing an evaluation as a release.

use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::base::Base;
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::store::keys::{Caller, Role};
use crate::service::store::releases::Publication;
use crate::service::store::resources::Collection;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PublishRequest {
    pub evaluation: String,
    /// The animals whose mean is made zero, in predictions too.
    #[serde(default)]
    pub base: Option<Base>,
    /// Until this time the release shows what it showed before, and a portal cannot tell that more is coming.
    #[serde(default)]
    pub embargo_until: Option<DateTime<Utc>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Release {
    pub name: String,
    /// What it shows now; null while its first version is embargoed, or once all are rolled back.
    pub evaluation: Option<String>,
    pub version: Option<i32>,
    /// Newest first.
    pub history: Vec<Publication>,
}

/// A name that stands in addresses.
pub fn check_address(name: &str) -> Result<()> {
    let is_plain = name.len() <= 100
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(|letter| letter.is_alphanumeric() || "-_.".contains(letter));
    if is_plain {
        Ok(())
    } else {
        Err(Problem::request(
            "name",
            "this name has up to 100 letters, digits, dots, hyphens and underscores, and starts with a letter or digit",
        ))
    }
}

/// PostgreSQL and JSON agree only on these years.
pub fn check_time(time: Option<DateTime<Utc>>, path: &str) -> Result<()> {
    if time.is_none_or(|time| (1970..=9999).contains(&time.year())) {
        Ok(())
    } else {
        Err(Problem::request(path, "this time lies between the years 1970 and 9999"))
    }
}

impl App {
    pub async fn release(&self, name: &str, role: Role) -> Result<Release> {
        let history = self.store.history(name, role).await?;
        let (evaluation, version) =
            history.iter().find(|own| own.state == "current").map(|own| (own.evaluation.clone(), own.version)).unzip();
        Ok(Release { name: name.into(), evaluation, version, history })
    }

    /// The rankings are built first, so the release is quick from its first moment.
    pub async fn publish(&self, name: &str, request: PublishRequest, caller: &Caller) -> Result<Release> {
        check_address(name).and(check_time(request.embargo_until, "embargo_until"))?;
        self.named(Collection::Evaluations, &request.evaluation, "evaluation").await?;
        let target = self.store.evaluation_target(&request.evaluation).await?;
        let values = self.base_values(&target.evaluation, request.base.clone()).await?;
        for component in 0..values.len() {
            self.store.prepare_ranking(&target, component).await?;
        }
        self.store
            .publish(name, &target.evaluation, (request.base.as_ref(), &values), request.embargo_until, caller)
            .await?;
        self.release(name, caller.role).await
    }
}
