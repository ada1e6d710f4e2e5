//! An evaluation beside another, which may be named by its release.

use super::models::Solved;
use crate::genetics::follow_ups::comparison::{self, Comparison, Side};
use crate::problem::{Code, Problem, Result, excerpt};
use crate::service::App;
use crate::service::store::releases::Target;
use crate::service::store::resources::Resource;

impl Solved {
    pub fn side<'a>(&'a self, evaluation: &'a Resource) -> Side<'a> {
        Side {
            population: &self.relationships.population,
            values: &self.fit.values,
            components: &evaluation.metadata.components,
        }
    }
}

impl App {
    /// An evaluation's id, a release's name, or `NAME@VERSION`.
    pub async fn target_named(&self, name: &str) -> Result<Target> {
        let mut found = self.store.evaluation_target(name).await;
        let is_absent = |found: &Result<Target>| {
            found
                .as_ref()
                .is_err_and(|problem| problem.code == Code::NotFound)
        };
        if is_absent(&found) {
            let versioned = name.rsplit_once('@');
            let versioned = versioned.and_then(|(name, number)| Some((name, number.parse().ok()?)));
            let (release, version) = versioned.unzip();
            found = self
                .store
                .release_target(release.unwrap_or(name), version)
                .await;
        }
        if is_absent(&found) {
            let detail = format!(
                "there is no evaluation or published release \"{}\"",
                excerpt(name)
            );
            return Err(Problem::new(Code::NotFound, detail));
        }
        found
    }

    pub async fn compare(&self, earlier: Resource, later: Resource) -> Result<Vec<Comparison>> {
        let before = self.solved(&earlier).await?;
        let after = self.solved(&later).await?;
        self.heavy(move || comparison::compare(&before.side(&earlier), &after.side(&later)))
            .await
    }
}
