//! Every route with the least role that may call it. There is no way to add one without a rule.

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::MethodRouter;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;
use utoipa_swagger_ui::{Config, SwaggerUi};

use super::access::{Gate, admit};
use super::openapi::Document;
use super::{
    admin, animals, caching, collections, datasets, downloads, jobs, ranking, reading, releases,
    routines, submissions, tables, updates,
};
use crate::formats::results::{self, Layout};
use crate::genetics::follow_ups::validation::Validation;
use crate::genetics::follow_ups::variance::VarianceEstimates;
use crate::genetics::inputs::request::{EvaluationRequest, name_of};
use crate::service::Shared;
use crate::service::jobs::Provenance;
use crate::service::jobs::evaluation::{DryRunResult, EvaluationResult};
use crate::service::jobs::follow_ups::{DeregressionResult, ReliabilityResult};
use crate::service::jobs::imputation::ImputationResult;
use crate::service::operations::calls::CallsFormat;
use crate::service::operations::impute::ImputationRequest;
use crate::service::operations::submit::{
    DeregressionRequest, ReliabilityRequest, ValidationRequest,
};
use crate::service::operations::upload::DatasetResult;
use crate::service::routines::{RunRequest, RunResult};
use crate::service::store::keys::Role::{self, Admin, Analyst, Portal};
use crate::service::store::listing::Listed;
use crate::service::store::resources::Collection;
use crate::service::store::runs::Standing;

type Handlers = UtoipaMethodRouter<Shared>;

#[derive(Default)]
struct Routes {
    routes: Vec<(String, Option<Role>, MethodRouter<Shared>)>,
    document: Document,
}

impl Routes {
    /// `served_at` turns the path that the handlers declare into the one where they are served.
    fn add_at(
        &mut self,
        role: Option<Role>,
        (schemas, paths, handlers): Handlers,
        served_at: impl Fn(&str) -> String,
    ) -> String {
        let declared = json!(paths);
        let (path, operations) = declared
            .as_object()
            .and_then(|paths| paths.iter().next())
            .expect("handlers declare a path");
        let path = served_at(path);
        self.document.add_schemas(schemas);
        for (method, operation) in operations.as_object().into_iter().flatten() {
            self.document
                .add_operation(&path, method, operation.clone(), role);
        }
        self.routes.push((path.clone(), role, handlers));
        path
    }

    fn add(&mut self, role: Role, handlers: Handlers) {
        self.add_at(Some(role), handlers, str::to_string);
    }

    /// A route of an evaluation that its releases offer too.
    fn add_to_both(&mut self, role: Role, handlers: impl Fn() -> Handlers) -> [String; 2] {
        let to_release = |path: &str| path.replace("/evaluations/{id}", "/releases/{name}");
        [
            self.add_at(Some(Analyst), handlers(), str::to_string),
            self.add_at(Some(role), handlers(), to_release),
        ]
    }

    fn add_table(&mut self, collection: Collection, name: &str, layout: &'static Layout) {
        let (schemas, paths, handlers) = routes!(tables::of_resource);
        let handlers = (
            schemas,
            paths,
            handlers.layer::<_, std::convert::Infallible>(axum::Extension((collection, layout))),
        );
        let path = self.add_at(Some(Analyst), handlers, |_| {
            format!("/v1/{}/{{id}}/{name}", name_of(collection))
        });
        self.document.answers(&path, tables::page_schema(layout));
    }

    /// Returns the schema of a member.
    fn add_collection<Request: ToSchema, Outcome: ToSchema>(
        &mut self,
        collection: Collection,
    ) -> Value {
        let mut member = String::new();
        for (schemas, paths, handlers) in [
            routes!(collections::list),
            routes!(collections::show, collections::rename, collections::delete),
        ] {
            let handlers = (
                schemas,
                paths,
                handlers.layer::<_, std::convert::Infallible>(axum::Extension(collection)),
            );
            member = self.add_at(Some(Analyst), handlers, |path| {
                path.replace("{collection}", &name_of(collection))
            });
        }

        let [listed, request, outcome] = [
            self.document.add_schema::<Listed>(),
            self.document.add_schema::<Request>(),
            self.document.add_schema::<Outcome>(),
        ];
        let finished = if collection == Collection::Datasets {
            outcome
        } else {
            json!({"allOf": [outcome, self.document.add_schema::<Provenance>()]})
        };

        let unfinished =
            json!({"properties": {"state": {"enum": ["queued", "running", "failed", "canceled"]}}});
        let mut parts = vec![
            listed,
            json!({"properties": {"request": request}, "required": ["request"]}),
            json!({"anyOf": [finished, unfinished]}),
        ];
        if collection == Collection::RoutineRuns {
            parts.push(self.document.add_schema::<Standing>());
        }
        let schema = json!({"allOf": parts});
        self.document.answers(&member, schema.clone());
        self.add_table(collection, "findings", &results::FINDINGS);
        schema
    }

    fn all() -> Self {
        let mut all = Self::default();
        all.add_at(None, routes!(admin::alive), str::to_string);
        all.add_at(None, routes!(admin::ready), str::to_string);
        all.add(Analyst, routes!(admin::prometheus));

        all.add_datasets();
        all.add_evaluations();
        all.add_other_work();
        all.add_releases();
        all.add_routines();
        all.add_administration();
        all.add_query_schemas();
        all
    }

    fn add_datasets(&mut self) {
        self.add(Analyst, routes!(datasets::upload));
        self.add_collection::<datasets::UploadSettings, DatasetResult>(Collection::Datasets);
        self.add_table(Collection::Datasets, "snps", &results::SNP_QUALITY);
        self.add_table(Collection::Datasets, "samples", &results::SAMPLE_QUALITY);
        self.add_table(Collection::Datasets, "changes", &results::CHANGES);
        self.add(Analyst, routes!(updates::update));
        self.add(Analyst, routes!(downloads::rows));
        self.add(Analyst, routes!(downloads::calls));
        self.add(Analyst, routes!(datasets::curves));
        self.add(Analyst, routes!(datasets::renumf90));
    }

    fn add_evaluations(&mut self) {
        self.add(Analyst, routes!(submissions::evaluate));
        self.add_collection::<EvaluationRequest, EvaluationResult>(Collection::Evaluations);
        for (layout, handlers) in [
            (
                &results::BREEDING_VALUES,
                (|| routes!(tables::breeding_values)) as fn() -> Handlers,
            ),
            (&results::SOLUTIONS, || routes!(tables::solutions)),
            (&results::SNP_EFFECTS, || routes!(tables::snp_effects)),
            (&results::RELIABILITIES, || {
                routes!(tables::newest_reliabilities)
            }),
        ] {
            for path in self.add_to_both(Portal, handlers).iter() {
                self.document.answers(path, tables::page_schema(layout));
            }
        }

        self.add_to_both(Portal, || routes!(reading::overview));
        self.add_to_both(Portal, || routes!(animals::search));
        self.add_to_both(Portal, || routes!(animals::animal));
        self.add_to_both(Portal, || routes!(animals::progeny));
        self.add_to_both(Portal, || routes!(ranking::ranking));
        self.add_to_both(Portal, || routes!(animals::bands));
        self.add_to_both(Portal, || routes!(reading::matings));
        self.add_to_both(Portal, || routes!(reading::predict));
        self.add_to_both(Analyst, || routes!(reading::export));
        self.add(Analyst, routes!(reading::compare));
        self.add(Analyst, routes!(animals::changes_since));
    }

    fn add_other_work(&mut self) {
        self.add(Analyst, routes!(submissions::impute));
        self.add_collection::<ImputationRequest, ImputationResult>(Collection::Imputations);
        self.add_table(
            Collection::Imputations,
            "animals",
            &results::IMPUTED_ANIMALS,
        );
        self.add_table(
            Collection::Evaluations,
            "imputed-animals",
            &results::IMPUTED_ANIMALS,
        );
        self.add(Analyst, routes!(submissions::dry_run));
        self.add_collection::<EvaluationRequest, DryRunResult>(Collection::DryRuns);
        self.add(Analyst, routes!(submissions::reliabilities));
        self.add_collection::<ReliabilityRequest, ReliabilityResult>(Collection::Reliabilities);
        self.add_table(Collection::Reliabilities, "values", &results::RELIABILITIES);
        self.add(Analyst, routes!(submissions::deregress));
        self.add_collection::<DeregressionRequest, DeregressionResult>(Collection::Deregressions);
        self.add_table(Collection::Deregressions, "proofs", &results::PROOFS);
        self.add(Analyst, routes!(submissions::estimate_variances));
        self.add_collection::<EvaluationRequest, VarianceEstimates>(Collection::VarianceEstimates);
        self.add(Analyst, routes!(submissions::validate));
        self.add_collection::<ValidationRequest, Validation>(Collection::Validations);

        self.add(Analyst, routes!(jobs::list));
        self.add(Analyst, routes!(jobs::show, jobs::rename, jobs::delete));
        self.add(Analyst, routes!(jobs::cancel));
        self.add(Analyst, routes!(jobs::events));
    }

    fn add_releases(&mut self) {
        self.add(Portal, routes!(releases::list));
        self.add(Portal, routes!(releases::show));
        self.add(Portal, routes!(releases::animal_history));
        self.add(Portal, routes!(animals::changes));
        self.add(Admin, routes!(releases::publish, releases::delete));
        self.add(Admin, routes!(releases::roll_back));
        self.add(Analyst, routes!(releases::profiles));
        self.add(
            Analyst,
            routes!(
                releases::profile,
                releases::save_profile,
                releases::delete_profile
            ),
        );
    }

    fn add_routines(&mut self) {
        self.add(Analyst, routes!(routines::list));
        self.add(Analyst, routes!(routines::show, routines::save));
        self.add(Admin, routes!(routines::delete));
        self.add(Analyst, routes!(routines::runs, routines::submit));
        let schema = self.add_collection::<RunRequest, RunResult>(Collection::RoutineRuns);
        let path = self.add_at(Some(Analyst), routes!(routines::run), str::to_string);
        self.document.answers(&path, schema);
        self.add(Analyst, routes!(routines::export));
        self.add(Admin, routes!(routines::publish));
        self.add(Admin, routes!(routines::discard));
    }

    fn add_administration(&mut self) {
        self.add(Analyst, routes!(admin::resident));
        self.add(Admin, routes!(admin::keys, admin::create_key));
        self.add(Admin, routes!(admin::rename_key, admin::revoke_key));
        self.add(Admin, routes!(admin::audit));
    }

    /// Types that only queries have, which no route brings along.
    fn add_query_schemas(&mut self) {
        self.document
            .add_schema::<crate::formats::table::delimited::Delimiter>();
        self.document
            .add_schema::<crate::genetics::inputs::data::DateOrder>();
        self.document
            .add_schema::<crate::genetics::inputs::pedigree::Repair>();
        self.document.add_schema::<tables::Format>();
        self.document.add_schema::<CallsFormat>();
        self.document.add_schema::<ranking::Order>();
    }
}

pub fn description() -> Value {
    Routes::all().document.finish()
}

/// With `only_health`, as for a worker: nothing under /v1.
pub fn api(app: &Shared, only_health: bool) -> Router {
    let Routes { routes, document } = Routes::all();
    let gate = Gate::new(app);
    let mut router = Router::new();
    for (path, role, mut handlers) in routes
        .into_iter()
        .filter(|(path, ..)| !only_health || !path.starts_with("/v1"))
    {
        if path.starts_with("/v1/releases") {
            handlers = handlers.route_layer(from_fn(caching::with_tags));
        }
        router = router.route(
            &path,
            role.into_iter().fold(handlers, |handlers, role| {
                handlers.route_layer(from_fn_with_state((gate.clone(), role), admit))
            }),
        );
    }

    // Handlers apply the settings' limits. This is here, as the console calls this router without
    // the outer layers.
    let router = router.layer(DefaultBodyLimit::disable());
    let docs = SwaggerUi::new("/docs")
        .external_url_unchecked("/openapi.json", document.finish())
        .config(Config::default().validator_url("none"));
    if only_health {
        router
    } else {
        router.merge(docs)
    }
    .with_state(app.clone())
}
