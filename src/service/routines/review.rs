//! The step of a run that sets its evaluation beside the published one, and applies the gates.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::conductor::Conductor;
use crate::genetics::follow_ups::comparison::{Comparison, compare};
use crate::genetics::follow_ups::gates::{Evaluated, GateResult, Month};
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::solving::Counts;
use crate::problem::Result;
use crate::service::operations::models::Solved;
use crate::service::store::keys::Role;
use crate::service::store::resources::{Collection, Resource};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ComparedWith {
    /// Of the release.
    pub version: i32,
    pub evaluation: String,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Review {
    /// Null for a first run, to which no gate applies.
    pub compared_with: Option<ComparedWith>,
    pub comparisons: Vec<Comparison>,
    pub gates: Vec<GateResult>,
}

/// Why a run was held.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Reason {
    /// A gate's name, or `approval`.
    pub code: String,
    pub detail: String,
}

struct Loaded {
    evaluation: Resource,
    solved: Solved,
    counts: Counts,
    traits: Vec<String>,
}

impl Loaded {
    fn evaluated(&self) -> Evaluated<'_> {
        Evaluated {
            side: self.solved.side(&self.evaluation),
            counts: &self.counts,
            traits: &self.traits,
        }
    }
}

impl Conductor<'_> {
    fn load(&self, evaluation: Resource) -> Result<Loaded> {
        #[derive(Deserialize)]
        struct Counted {
            counts: Counts,
        }
        let app = self.app();
        let Counted { counts } = self.wait(app.store.result_of(&evaluation))?;
        let request: EvaluationRequest = self.wait(app.store.request_of(&evaluation))?;
        Ok(Loaded {
            solved: self.wait(app.solved(&evaluation))?,
            evaluation,
            counts,
            traits: request.model.traits,
        })
    }

    pub(super) fn review(&self, evaluation: &Resource) -> Result<Review> {
        self.context.progress.step("comparison")?;
        let store = &self.app().store;
        let Some(version) = self.wait(store.standing_version(&self.settings.release.name))? else {
            return Ok(Review::default());
        };
        let published = self.wait(store.resource(Collection::Evaluations, &version.evaluation))?;
        let conflicts = self.wait(store.new_parent_conflicts(&published, evaluation))?;

        let loaded = [self.load(published)?, self.load(evaluation.clone())?];
        let [published, new] = loaded.each_ref().map(Loaded::evaluated);
        // Having nothing in common is for the gates to judge.
        let comparisons = compare(&published.side, &new.side).unwrap_or_default();
        let gates = self.settings.gates.judge(&Month {
            published,
            new,
            comparisons: &comparisons,
            new_parent_conflicts: &conflicts,
        });

        Ok(Review {
            compared_with: Some(ComparedWith {
                version: version.version,
                evaluation: version.evaluation,
            }),
            comparisons,
            gates,
        })
    }

    pub(super) fn reasons_to_hold(&self, review: &Review) -> Vec<Reason> {
        let failed = review.gates.iter().filter(|gate| !gate.passed);
        let mut reasons = Vec::from_iter(failed.map(|gate| Reason {
            code: gate.gate.clone(),
            detail: format!("{}, and the limit is {}", gate.detail, gate.limit),
        }));

        let approval = if self.submitter.role < Role::Admin {
            Some("an analyst submitted it, and publishing is an admin's right")
        } else if !self.plan.approved {
            Some("an analyst saved the routine's settings, and no admin has approved them yet")
        } else {
            None
        };
        reasons.extend(approval.map(|detail| Reason {
            code: "approval".into(),
            detail: detail.into(),
        }));
        reasons
    }
}
