//! Updating a dataset, which makes a new one and leaves the old as it is.

use serde_json::{Value, json};
use tokio::runtime::Handle;

use super::upload::{DatasetResult, Origin, Received, draft_of, keep};
use crate::formats::update::{Earlier, ReadUpdate, UpdateFiles, Updated, describe_batches};
use crate::formats::{DatasetKind, Loaded, ReadOptions, results};
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::updates::{GenotypeUpdate, current_batches};
use crate::problem::{Problem, Result};
use crate::service::digests::fingerprint;
use crate::service::store::keys::Caller;
use crate::service::store::listing::UploadedFile;
use crate::service::store::resources::role::{DATA, REFERENCE};
use crate::service::store::resources::{Collection, Resource};
use crate::service::store::tables::NewDataset;
use crate::service::{App, Shared};

/// The form's field for the list of rows that are to go.
const REMOVE: &str = "remove";

/// A dataset with all that its update needs to know of it.
pub struct Updatable {
    pub resource: Resource,
    pub kind: DatasetKind,
    name: Option<String>,
    pub result: DatasetResult,
    request: Value,
    pub is_imputed: bool,
}

impl Updatable {
    pub async fn load(app: &App, id: &str) -> Result<Self> {
        let resource = app.store.resource(Collection::Datasets, id).await?;
        let Some(kind @ (DatasetKind::Pedigree | DatasetKind::Phenotypes | DatasetKind::Genotypes)) =
            resource.metadata.kind
        else {
            let detail = "only pedigrees, records and genotypes are updated; upload this anew";
            return Err(Problem::request("id", detail));
        };
        Ok(Self {
            kind,
            name: app.store.listed(&resource).await?.name,
            result: app.store.result_of(&resource).await?,
            request: app.store.request_of(&resource).await?,
            is_imputed: app.store.file_of(resource.key, REFERENCE).await?.is_some(),
            resource,
        })
    }

    pub fn earlier<'a>(&'a self, key: &'a [String]) -> Earlier<'a> {
        Earlier {
            kind: self.kind,
            report: Some(&self.result.report),
            options: &self.request["options"],
            key,
        }
    }
}

pub struct Update {
    pub read: ReadUpdate,
    /// Of records.
    pub key: Vec<String>,
    /// The earlier dataset's by default.
    pub name: Option<String>,
    pub files: Vec<UploadedFile>,
    pub removal_files: Vec<UploadedFile>,
}

/// Also returns all that the new dataset has to store for itself.
fn update_genotypes(
    mut batches: Vec<Genotypes>,
    mut read: ReadUpdate,
) -> Result<(Updated, GenotypeUpdate)> {
    if let [_, other, ..] = &read.batches[..] {
        let detail = "this is of another chip than the update's first file; upload it as a \
            dataset of its own";
        return Err(Problem::data(detail).in_file(&other.file));
    }
    let removed = read.removed.iter().flat_map(|list| list.columns[0].iter());
    let removed = Vec::from_iter(removed.map(String::from));
    let sent = read.batches.pop();
    let (update, changes) = GenotypeUpdate::new(&batches, sent, &removed, &mut read.notes)?;

    let first = batches.remove(0);
    let mut later = Vec::from_iter(batches.into_iter().map(GenotypeUpdate::adding));
    later.push(update.clone());
    let loaded = describe_batches(current_batches(first, later)?, read.layout, read.notes)?;
    Ok((Updated { loaded, changes }, update))
}

/// Blocks. Returns the new dataset's id.
pub fn apply(app: &App, earlier: Updatable, update: Update, caller: &Caller) -> Result<String> {
    let Update {
        read,
        key,
        name,
        files,
        removal_files,
    } = update;
    let request = json!({
        "kind": earlier.kind,
        "options": read.options,
        "updates": earlier.resource.id,
        "key": key,
    });
    // One month's files may make several updates, which differ in their steps' idempotency keys.
    let identity = json!([
        earlier.resource.fingerprint,
        request,
        files,
        removal_files,
        caller.idempotency_key,
        crate::VERSION
    ]);
    let origin = Origin {
        kind: earlier.kind,
        name: name.or(earlier.name),
        request,
        fingerprint: fingerprint(&identity),
    };

    let runtime = Handle::current();
    let dataset = &earlier.resource;
    let mut further_file = None;
    let Updated { loaded, changes } = match earlier.kind {
        DatasetKind::Pedigree => {
            let book = runtime.block_on(app.file(dataset.key, DATA))?;
            read.apply_to_pedigree(&book, &earlier.result.report)?
        }
        DatasetKind::Genotypes => {
            let (updated, own) = update_genotypes(runtime.block_on(app.batches(dataset))?, read)?;
            further_file = Some(app.store.files.draft_of(&own)?);
            updated
        }
        _ => read.apply_to_records(&runtime.block_on(app.file(dataset.key, DATA))?, &key)?,
    };

    let follows = further_file.is_some().then_some(dataset.key);
    let Loaded { dataset, report } = loaded;
    let draft = further_file.map_or_else(|| draft_of(app, &dataset), Ok)?;
    let result = DatasetResult {
        files: [earlier.result.files, files, removal_files].concat(),
        report,
        update: Some(changes.report),
    };
    let mut new = NewDataset::new(&dataset, &result, origin);
    new.tables.push(results::changes(&changes.all));
    keep(app, new, draft, follows, caller)
}

pub struct UpdateRequest {
    pub key: Vec<String>,
    pub name: Option<String>,
    pub options: ReadOptions,
    pub received: Received,
}

/// Returns the new dataset's id.
pub async fn update_dataset(
    app: &Shared,
    earlier: Updatable,
    request: UpdateRequest,
    caller: Caller,
) -> Result<String> {
    let UpdateRequest {
        mut key,
        name,
        options,
        mut received,
    } = request;
    if earlier.is_imputed {
        let detail = "this dataset was imputed; upload the new samples by themselves, and name \
            it before them in an imputation";
        return Err(Problem::request("id", detail));
    }
    if earlier.kind == DatasetKind::Phenotypes {
        if key.is_empty() {
            key = serde_json::from_value(earlier.request["key"].clone()).unwrap_or_default();
        }
        earlier.earlier(&key).check_key("key")?;
    } else if !key.is_empty() {
        let detail = "only records take a key; these rows are matched by their animals";
        return Err(Problem::request("key", detail));
    }

    let removals = received.take(|field| field == REMOVE);
    let rows = received.take(|_| true);
    if rows.is_empty() && removals.is_empty() {
        return Err(Problem::file("there is no file to read"));
    }

    let shared = app.clone();
    app.heavy(move || {
        let sources = [rows.any_sources(&shared)?, removals.any_sources(&shared)?];
        let files = UpdateFiles {
            rows: sources[0].files.clone(),
            removed: sources[1].files.clone(),
        };
        let all = files.rows.iter().chain(&files.removed);
        options.check_files(&Vec::from_iter(all.map(|source| &source.name)))?;

        let update = Update {
            read: earlier.earlier(&key).read(&files, &options)?,
            key,
            name,
            files: rows.listed(),
            removal_files: removals.listed(),
        };
        apply(&shared, earlier, update, &caller)
    })
    .await
}
