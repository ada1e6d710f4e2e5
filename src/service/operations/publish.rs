//! Publishing an evaluation as a release.

use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::follow_ups::base::Base;
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::store::keys::{Caller, Role};
use crate::service::store::releases::{NewVersion, Publication};
use crate::service::store::resources::Collection;
use crate::warning::Warning;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PublishRequest {
    pub evaluation: String,
    /// Reliabilities of the evaluation; its newest by default.
    #[serde(default)]
    pub reliabilities: Option<String>,
    /// The animals whose mean is made zero, in predictions too. It is not taken over from the version before.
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
    /// What the latest version lacks that the one before it had. Portal keys get none.
    pub warnings: Vec<Warning>,
}

/// `history` is newest first.
fn losses(history: &[Publication]) -> Vec<Warning> {
    let mut standing = history
        .iter()
        .filter(|version| version.state != "rolled_back");
    let (Some(latest), Some(before)) = (standing.next(), standing.next()) else {
        return Vec::new();
    };

    let mut warnings = Vec::new();
    if before.base.is_some() && latest.base.is_none() {
        let detail = format!(
            "version {} has no genetic base, but version {} had one, so all values have shifted; \
             publish again with that base, or roll back",
            latest.version, before.version
        );
        warnings.push(Warning::new("base_dropped", detail));
    }

    if before.reliabilities.is_some() && latest.reliabilities.is_none() {
        let detail = format!(
            "version {} has no reliabilities, but version {} had; they are null until a \
             reliability job for its evaluation has succeeded",
            latest.version, before.version
        );
        warnings.push(Warning::new("reliabilities_dropped", detail));
    }
    warnings
}

/// A name that stands in addresses.
pub fn check_address(name: &str) -> Result<()> {
    let is_plain = name.len() <= 100
        && name.starts_with(char::is_alphanumeric)
        && name
            .chars()
            .all(|letter| letter.is_alphanumeric() || "-_.".contains(letter));
    if is_plain {
        Ok(())
    } else {
        Err(Problem::request(
            "name",
            "this name has up to 100 letters, digits, dots, hyphens and underscores, and starts \
             with a letter or digit",
        ))
    }
}

/// PostgreSQL and JSON agree only on these years.
pub fn check_time(time: Option<DateTime<Utc>>, path: &str) -> Result<()> {
    if time.is_none_or(|time| (1970..=9999).contains(&time.year())) {
        Ok(())
    } else {
        Err(Problem::request(
            path,
            "this time lies between the years 1970 and 9999",
        ))
    }
}

impl App {
    pub async fn release(&self, name: &str, role: Role) -> Result<Release> {
        let history = self.store.history(name, role).await?;
        let (evaluation, version) = history
            .iter()
            .find(|version| version.state == "current")
            .map(|version| (version.evaluation.clone(), version.version))
            .unzip();
        let warnings = if role > Role::Portal {
            losses(&history)
        } else {
            Vec::new()
        };

        Ok(Release {
            name: name.into(),
            evaluation,
            version,
            history,
            warnings,
        })
    }

    /// The rankings are built first, so the release is quick from its first moment.
    pub async fn publish(
        &self,
        name: &str,
        request: PublishRequest,
        caller: &Caller,
    ) -> Result<Release> {
        check_address(name).and(check_time(request.embargo_until, "embargo_until"))?;
        self.named(Collection::Evaluations, &request.evaluation, "evaluation")
            .await?;
        let target = self.store.evaluation_target(&request.evaluation).await?;
        let reliabilities = match &request.reliabilities {
            Some(id) => Some(
                self.made_from(
                    target.evaluation.key,
                    Collection::Reliabilities,
                    id,
                    "reliabilities",
                )
                .await?
                .key,
            ),
            None => None,
        };

        let values = self
            .base_values(&target.evaluation, request.base.clone())
            .await?;
        for component in 0..values.len() {
            self.store.prepare_ranking(&target, component).await?;
        }

        let version = NewVersion {
            evaluation: &target.evaluation,
            reliabilities,
            base: request.base.as_ref(),
            base_values: &values,
            embargo_until: request.embargo_until,
        };
        self.store.publish(name, version, caller).await?;
        self.release(name, caller.role).await
    }
}
