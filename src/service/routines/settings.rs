//! What a routine holds, and its saving. Whatever can be checked before a run is checked here.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::genetics::follow_ups::base::Base;
use crate::genetics::follow_ups::deregression::{self, ProofsFor};
use crate::genetics::follow_ups::gates::Gates;
use crate::genetics::follow_ups::percentiles::Cohort;
use crate::genetics::follow_ups::presentation::{TraitDescription, check_descriptions};
use crate::genetics::follow_ups::reliability::{ReliabilityMethod, Scheme};
use crate::genetics::inputs::request::{EvaluationRequest, yes};
use crate::genetics::model::design::Component;
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::jobs::messages::Task;
use crate::service::operations::check;
use crate::service::operations::export::{self, ExportRequest};
use crate::service::operations::publish::{PublishRequest, check_address};
use crate::service::operations::update::Updatable;
use crate::service::store::keys::Caller;
use crate::service::store::releases::Withheld;
use crate::service::store::resources::Collection;
use crate::service::store::routines::{NewRoutine, RoutineData, StoredRoutine};
use crate::warning::Warning;

/// Chips whose sizes differ by more than this share are imputed to one.
const SAME_SIZE: f64 = 0.05;
const MOST_EXPORTS: usize = 20;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RoutineSettings {
    /// Its datasets are the routine's first. Naming any that it has had before leaves it with those that it has now.
    pub request: EvaluationRequest,
    /// The columns that tell one record from another.
    #[serde(default)]
    pub record_key: Vec<String>,
    pub release: ReleaseSettings,
    #[serde(default)]
    pub gates: Gates,
    /// Computed by default; null for none.
    #[serde(default = "usual_reliabilities")]
    pub reliabilities: Option<ReliabilitySettings>,
    #[serde(default)]
    pub deregression: Option<DeregressionSettings>,
    /// Kept with each run. For the proofs of the routine's deregression, an export has `"deregression": "routine"`.
    #[serde(default)]
    pub exports: Vec<ExportRequest>,
    /// So many held runs keep their results, and so many published ones their genomic matrices; 3 by default.
    #[serde(default = "usual_keep")]
    pub keep: u16,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReleaseSettings {
    pub name: String,
    /// The animals whose mean is made zero.
    #[serde(default)]
    pub base: Option<Base>,
    /// Without it, each version describes them as the one before did. The same holds for `cohort`.
    #[serde(default)]
    pub traits: Option<Vec<TraitDescription>>,
    #[serde(default)]
    pub cohort: Option<Cohort>,
    /// What portal keys do not get; both by default.
    #[serde(default = "all_withheld")]
    pub withheld: Vec<Withheld>,
}

/// As in a request for reliabilities.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReliabilitySettings {
    #[serde(default)]
    pub method: ReliabilityMethod,
    #[serde(default)]
    pub scheme: Scheme,
    #[serde(default = "yes")]
    pub calibrate: bool,
    #[serde(default)]
    pub herd: Option<String>,
}

/// As in a request for a deregression.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeregressionSettings {
    #[serde(default, rename = "for")]
    pub proofs_for: ProofsFor,
    #[serde(default)]
    pub term: Option<String>,
    #[serde(default)]
    pub herd: Option<String>,
}

fn usual_reliabilities() -> Option<ReliabilitySettings> {
    Some(ReliabilitySettings {
        method: ReliabilityMethod::default(),
        scheme: Scheme::default(),
        calibrate: true,
        herd: None,
    })
}

fn usual_keep() -> u16 {
    3
}

fn all_withheld() -> Vec<Withheld> {
    vec![Withheld::SnpEffects, Withheld::Solutions]
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Routine {
    pub name: String,
    /// With the datasets that the next run starts from, so that it can be saved again.
    pub settings: RoutineSettings,
    /// False where an analyst saved the settings. Every run is then held, until an admin publishes one or saves them.
    pub approved: bool,
    /// The runs that wait for an admin, oldest first. The routine's data include theirs.
    pub held: Vec<String>,
    /// On saving it.
    pub warnings: Vec<Warning>,
}

impl ReleaseSettings {
    pub fn request(
        &self,
        evaluation: &str,
        reliabilities: Option<String>,
        embargo_until: Option<DateTime<Utc>>,
    ) -> PublishRequest {
        PublishRequest {
            evaluation: evaluation.into(),
            reliabilities,
            base: self.base.clone(),
            embargo_until,
            traits: self.traits.clone(),
            cohort: self.cohort.clone(),
            withheld: Some(self.withheld.clone()),
        }
    }
}

impl RoutineSettings {
    /// Whether both would make the same run of these data.
    fn is_like(&self, other: &Self, data: &RoutineData) -> bool {
        let on_data = |settings: &Self| {
            let mut fields = json!(settings);
            fields["request"] = json!(settings.request_on(data));
            fields
        };
        on_data(self) == on_data(other)
    }

    pub fn from_stored(settings: &Value) -> Result<Self> {
        Self::deserialize(settings).map_err(Problem::internal)
    }

    pub fn request_on(&self, data: &RoutineData) -> EvaluationRequest {
        EvaluationRequest {
            pedigree: data.pedigree.clone(),
            phenotypes: data.phenotypes.clone(),
            genotypes: data.genotypes.clone(),
            impute: self.request.impute || data.impute,
            ..self.request.clone()
        }
    }

    /// Datasets that the routine has had before mean its current ones. A script that saves its
    /// settings again would otherwise take it back to its first month.
    fn data_after(&self, earlier: Option<&StoredRoutine>) -> RoutineData {
        let request = &self.request;
        let mut data = RoutineData {
            pedigree: request.pedigree.clone(),
            phenotypes: request.phenotypes.clone(),
            genotypes: request.genotypes.clone(),
            impute: false,
        };
        let Some(routine) = earlier else { return data };

        let is_known = |id: &String| routine.known_datasets.contains(id);
        let current = routine.data.clone();
        if data.pedigree.iter().all(is_known) {
            data.pedigree = current.pedigree;
        }
        if is_known(&data.phenotypes) {
            data.phenotypes = current.phenotypes;
        }
        if data.genotypes.iter().all(is_known) {
            data.genotypes = current.genotypes;
            data.impute = current.impute;
        }
        data
    }
}

/// Gives a problem's path the start that it has in a routine's settings.
pub(super) fn within(start: &str) -> impl Fn(Problem) -> Problem {
    move |problem| match problem.path.clone() {
        Some(path) => problem.at(format!("{start}.{path}")),
        None => problem,
    }
}

impl App {
    async fn chips_differ(&self, request: &EvaluationRequest) -> Result<bool> {
        let datasets = self.datasets_of(request).await?;
        let sizes = datasets.iter().filter_map(|dataset| dataset.metadata.calls);
        let snps = sizes.map(|(_, snps)| snps);
        let range = snps.clone().min().zip(snps.max());
        Ok(range.is_some_and(|(least, most)| (most - least) as f64 > SAME_SIZE * most as f64))
    }

    async fn check_follow_ups(
        &self,
        settings: &RoutineSettings,
        request: &EvaluationRequest,
    ) -> Result<()> {
        let records = &request.phenotypes;
        if let Some(reliabilities) = &settings.reliabilities {
            let checked = self.check_herd(records, reliabilities.herd.as_deref());
            checked.await.map_err(within("reliabilities"))?;
        }
        if let Some(DeregressionSettings { term, herd, .. }) = &settings.deregression {
            let checked = self.check_herd(records, herd.as_deref()).await;
            checked
                .and(deregression::check(request, term.as_deref()))
                .map_err(within("deregression"))?;
        }

        if settings.exports.len() > MOST_EXPORTS {
            return Err(Problem::request(
                "exports",
                "a routine has at most 20 exports",
            ));
        }
        for (at, wanted) in settings.exports.iter().enumerate() {
            let path = format!("exports[{at}]");
            export::check(self, wanted).await.map_err(within(&path))?;
            let is_known = |name: &String| name == "routine" && settings.deregression.is_some();
            if !wanted.deregression.as_ref().is_none_or(is_known) {
                let detail = "this is \"routine\", and needs the routine to have a deregression";
                return Err(Problem::request(format!("{path}.deregression"), detail));
            }
        }
        Ok(())
    }

    async fn check_routine(&self, settings: &RoutineSettings, data: &RoutineData) -> Result<()> {
        check_address(&settings.release.name).map_err(within("release"))?;
        settings.gates.check()?;
        if settings.keep == 0 {
            return Err(Problem::request("keep", "this is at least 1"));
        }

        let task = Task::Check {
            collection: Collection::Evaluations,
            request: Box::new(settings.request_on(data)),
        };
        let checked = check::in_child(self, task)
            .await
            .map_err(within("request"))?;
        let request: EvaluationRequest =
            serde_json::from_value(checked.request).map_err(Problem::internal)?;

        if !settings.record_key.is_empty() {
            let records = Updatable::load(self, &data.phenotypes).await?;
            records
                .earlier(&settings.record_key)
                .check_key("record_key")?;
        }
        let traits = settings.release.traits.as_deref().unwrap_or_default();
        check_descriptions(
            traits,
            &Component::unscaled(&request.model),
            "release.traits",
        )?;
        self.check_follow_ups(settings, &request).await
    }

    pub async fn save_routine(
        &self,
        name: &str,
        mut settings: RoutineSettings,
        caller: &Caller,
    ) -> Result<Routine> {
        check_address(name)?;
        // Each run starts from the one before.
        settings.request.start_from = None;
        let earlier = self.store.find_routine(name).await?;
        let mut data = settings.data_after(earlier.as_ref());
        let request = settings.request_on(&data);
        data.impute |= self
            .chips_differ(&request)
            .await
            .map_err(within("request"))?;
        self.check_routine(&settings, &data).await?;

        // Settings that were read and sent back name later datasets, but are the same.
        let mut stored = json!(settings);
        if let Some(earlier) = &earlier
            && RoutineSettings::from_stored(&earlier.settings)?.is_like(&settings, &data)
        {
            stored = earlier.settings.clone();
        }

        let is_new_data = earlier.is_none_or(|earlier| earlier.data != data);
        let new = NewRoutine {
            settings: stored,
            data: is_new_data.then_some(&data),
        };
        self.store.save_routine(name, new, caller).await?;

        let mut routine = self.routine(self.store.routine(name).await?).await?;
        if settings.data_after(None).ids() != data.ids() {
            let detail = "The request names datasets that the routine has since updated, so it \
                keeps its current ones. To go back to earlier data, delete it and save it again";
            routine
                .warnings
                .push(Warning::new("current_data_kept", detail));
        }
        Ok(routine)
    }

    pub async fn routine(&self, stored: StoredRoutine) -> Result<Routine> {
        let mut settings = RoutineSettings::from_stored(&stored.settings)?;
        settings.request = settings.request_on(&stored.data);
        Ok(Routine {
            held: self.store.held_runs(stored.key).await?,
            name: stored.name,
            settings,
            approved: stored.approved,
            warnings: Vec::new(),
        })
    }
}
