//! Publishing an evaluation as a release.

use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::genetics::follow_ups::base::Base;
use crate::genetics::follow_ups::percentiles::Cohort;
use crate::genetics::follow_ups::presentation::{TraitDescription, check_descriptions};
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::store::keys::{Caller, Role};
use crate::service::store::releases::{
    NewVersion, Presentation, Publication, ReadyResult, Withheld,
};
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
    /// How the traits are shown. This and the next two stay as the version before had them, unless they are given.
    #[serde(default)]
    pub traits: Option<Vec<TraitDescription>>,
    /// The animals that percentiles are taken among.
    #[serde(default)]
    pub cohort: Option<Cohort>,
    /// What portal keys do not get.
    #[serde(default)]
    pub withheld: Option<Vec<Withheld>>,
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

    async fn presentation(&self, name: &str, request: &PublishRequest) -> Result<Presentation> {
        let earlier = self.store.standing_version(name).await?;
        let earlier = earlier
            .map(|version| version.presentation)
            .unwrap_or_default();
        Ok(Presentation {
            traits: request.traits.clone().unwrap_or(earlier.traits),
            cohort: request.cohort.clone().unwrap_or(earlier.cohort),
            withheld: request.withheld.clone().unwrap_or(earlier.withheld),
        })
    }

    /// Checks a version, and works out its base.
    pub async fn new_version(&self, name: &str, request: PublishRequest) -> Result<NewVersion> {
        check_address(name).and(check_time(request.embargo_until, "embargo_until"))?;
        self.named(Collection::Evaluations, &request.evaluation, "evaluation")
            .await?;
        let mut target = self.store.evaluation_target(&request.evaluation).await?;
        let evaluation = &target.evaluation;
        if let Some(traits) = &request.traits {
            check_descriptions(traits, &evaluation.metadata.components, "traits")?;
        }

        target.reliabilities = None;
        if let Some(id) = &request.reliabilities {
            let collection = Collection::Reliabilities;
            let made = self.made_from(evaluation.key, collection, id, "reliabilities");
            let made = made.await?;
            target.reliabilities = Some(ReadyResult {
                key: made.key,
                batch: made.ready()?,
            });
        }
        target.presentation = self.presentation(name, &request).await?;
        target.base_values = Some(self.base_values(evaluation, request.base.clone()).await?);
        self.showing(&target).await?;

        Ok(NewVersion {
            target,
            base: request.base,
            embargo_until: request.embargo_until,
        })
    }

    /// So that the release is quick from its first moment.
    pub async fn prepare_rankings(&self, new: &NewVersion) -> Result<()> {
        for component in 0..new.target.evaluation.metadata.components.len() {
            self.store.prepare_ranking(&new.target, component).await?;
        }
        Ok(())
    }

    pub async fn publish(
        &self,
        name: &str,
        request: PublishRequest,
        caller: &Caller,
    ) -> Result<Release> {
        let version = self.new_version(name, request).await?;
        self.prepare_rankings(&version).await?;
        self.warm_up(&version.target).await?;
        self.store.publish(name, &version, caller).await?;
        self.release(name, caller.role).await
    }
}
