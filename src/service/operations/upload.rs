//! Uploads: streamed to disk, read, checked, and stored whole or not at all.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::{NamedTempFile, TempPath};
use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use utoipa::ToSchema;

use crate::formats::results::Rows;
use crate::formats::{
    Dataset, DatasetKind, DatasetReport, Loaded, ReadOptions, Source, Sources, limits,
    read_dataset, renumf90, results,
};
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::inputs::updates::UpdateReport;
use crate::problem::{Code, Problem, Result, excerpt};
use crate::progress::Progress;
use crate::service::app::HEAVY_AT_ONCE;
use crate::service::digests::fingerprint;
use crate::service::store::keys::Caller;
use crate::service::store::listing::UploadedFile;
use crate::service::store::metadata::Metadata;
use crate::service::store::resources::Collection;
use crate::service::store::shards::Draft;
use crate::service::store::submission::{Accepted, NewResource};
use crate::service::store::tables::{DatasetFile, NewDataset};
use crate::service::{App, Shared};
use crate::warning::Warning;

struct ReceivedFile {
    /// Of the form; empty for a body.
    field: String,
    file: UploadedFile,
    path: TempPath,
}

/// Files in the scratch folder, which go when this does.
pub struct Received {
    files: Vec<ReceivedFile>,
    /// Bytes that may still come.
    left: u64,
    limit: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DatasetResult {
    pub files: Vec<UploadedFile>,
    pub report: DatasetReport,
    /// Where it was made by updating another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub update: Option<UpdateReport>,
}

impl Received {
    pub fn new(limit: u64) -> Self {
        Self {
            files: Vec::new(),
            left: limit,
            limit,
        }
    }

    pub async fn add(
        &mut self,
        app: &App,
        name: &str,
        parts: impl Stream<Item = Result<Bytes>>,
    ) -> Result<()> {
        self.add_to_field(app, "", name, parts).await
    }

    pub async fn add_to_field(
        &mut self,
        app: &App,
        field: &str,
        name: &str,
        parts: impl Stream<Item = Result<Bytes>>,
    ) -> Result<()> {
        if self.files.len() == limits::FILES {
            return Err(limits::passed("files in an upload", limits::FILES));
        }
        let (file, path) = NamedTempFile::new_in(&app.store.files.scratch)?.into_parts();
        let mut out = tokio::io::BufWriter::with_capacity(1 << 20, tokio::fs::File::from_std(file));
        let mut sum = Sha256::new();
        let before = self.left;
        let mut parts = std::pin::pin!(parts);

        while let Some(part) = parts.next().await.transpose()? {
            self.left = self
                .left
                .checked_sub(part.len() as u64)
                .ok_or_else(|| limits::passed("bytes in one request", self.limit))?;
            sum.update(&part);
            out.write_all(&part).await?;
        }

        out.flush().await?;
        let name = name
            .chars()
            .filter(|letter| !letter.is_control())
            .take(255)
            .collect();
        let file = UploadedFile {
            name,
            bytes: before - self.left,
            sha256: hex::encode(sum.finalize()),
        };
        self.files.push(ReceivedFile {
            field: field.into(),
            file,
            path,
        });
        Ok(())
    }

    /// Takes the files of some fields out. A browser sends an empty part for a field that was left
    /// alone, which is no file.
    pub fn take(&mut self, is_wanted: impl Fn(&str) -> bool) -> Self {
        let taken = self.files.extract_if(.., |file| is_wanted(&file.field));
        let is_file =
            |ReceivedFile { file, .. }: &ReceivedFile| file.bytes > 0 || !file.name.is_empty();
        Self {
            files: taken.filter(is_file).collect(),
            ..*self
        }
    }

    pub fn first_field(&self) -> Option<&str> {
        self.files.first().map(|file| file.field.as_str())
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.limit - self.left
    }

    /// Blocks while it unpacks. Reading the files fails once `progress` is canceled.
    pub fn sources(&self, app: &App, progress: &Arc<Progress>) -> Result<Sources> {
        let shelf = app.store.files.shelf();
        let source = |ReceivedFile { file, path, .. }: &ReceivedFile| Source {
            name: file.name.clone(),
            path: path.to_path_buf(),
            unpacked_limit: app.settings.max_unpacked(),
            progress: progress.clone(),
            shelf: shelf.clone(),
        };
        Sources::unpack(
            &self.files.iter().map(source).collect::<Vec<_>>(),
            &app.store.files.scratch,
        )
    }

    /// The same, but having no files is no error.
    pub fn any_sources(&self, app: &App) -> Result<Sources> {
        if self.is_empty() {
            return Ok(Sources::default());
        }
        self.sources(app, &Arc::default())
    }

    pub fn first_name(&self) -> Option<String> {
        self.files
            .first()
            .map(|first| excerpt(&first.file.name))
            .filter(|name| !name.trim().is_empty())
    }

    pub fn by_field(&self) -> Vec<(&String, &UploadedFile)> {
        self.files
            .iter()
            .map(|sent| (&sent.field, &sent.file))
            .collect()
    }

    pub fn listed(&self) -> Vec<UploadedFile> {
        self.files.iter().map(|sent| sent.file.clone()).collect()
    }
}

pub struct Upload {
    pub kind: DatasetKind,
    pub name: Option<String>,
    pub options: ReadOptions,
}

/// How a dataset came about.
pub struct Origin {
    pub kind: DatasetKind,
    pub name: Option<String>,
    pub request: Value,
    pub fingerprint: String,
}

impl<'a> NewDataset<'a> {
    pub fn new(dataset: &'a Dataset, result: &'a DatasetResult, origin: Origin) -> Self {
        let mut tables: Vec<Rows> = vec![results::findings(&result.report.warnings)];
        let mut metadata = Metadata {
            kind: Some(origin.kind),
            ..Metadata::default()
        };
        if let Dataset::Genotypes(genotypes, quality) = dataset {
            tables.extend(results::genotype_quality(genotypes, quality));
            metadata.calls = Some((genotypes.ids.len(), genotypes.chip.len()));
        }

        let resource = NewResource {
            collection: Collection::Datasets,
            name: origin.name,
            evaluation: None,
            request: origin.request,
            metadata,
            needs: Vec::new(),
            fingerprint: origin.fingerprint,
        };
        Self {
            resource,
            result: json!(result),
            tables,
        }
    }
}

/// Blocks.
pub fn draft_of(app: &App, dataset: &Dataset) -> Result<Draft> {
    let files = &app.store.files;
    match dataset {
        Dataset::Pedigree(book) => files.draft_of(book),
        Dataset::Table(table) => files.draft_of(table),
        Dataset::Genotypes(genotypes, _) => files.draft_of(&**genotypes),
    }
}

/// After a lost connection a commit may yet land, so its files are then left to be collected.
pub async fn discard_unless_committed<T>(app: &App, files: Vec<String>, outcome: &Result<T>) {
    if !outcome
        .as_ref()
        .is_err_and(|problem| problem.code == Code::Unavailable)
    {
        app.store.discard(files).await;
    }
}

/// Blocks. With `follows`, the draft is an update of that dataset's genotypes. Returns the id.
pub fn keep(
    app: &App,
    dataset: NewDataset,
    draft: Draft,
    follows: Option<i64>,
    caller: &Caller,
) -> Result<String> {
    Handle::current().block_on(async {
        let name = app.store.keep(draft).await?;
        let file = match follows {
            Some(earlier) => DatasetFile::Update(&name, earlier),
            None => DatasetFile::Whole(&name),
        };
        let added = app.store.add_dataset(dataset, file, caller).await;
        discard_unless_committed(app, vec![name.clone()], &added).await;
        added
    })
}

/// Blocks. Returns the dataset's id.
fn store(
    app: &App,
    upload: &Upload,
    Loaded { dataset, report }: Loaded,
    files: Vec<UploadedFile>,
    caller: &Caller,
) -> Result<String> {
    let request = json!({"kind": upload.kind, "options": upload.options});
    let origin = Origin {
        kind: upload.kind,
        name: upload.name.clone(),
        fingerprint: fingerprint(&json!([request, files, crate::VERSION])),
        request,
    };
    let result = DatasetResult {
        files,
        report,
        update: None,
    };
    let draft = draft_of(app, &dataset)?;
    keep(
        app,
        NewDataset::new(&dataset, &result, origin),
        draft,
        None,
        caller,
    )
}

pub async fn add_dataset(
    app: &Shared,
    upload: Upload,
    received: Received,
    caller: Caller,
) -> Result<String> {
    let shared = app.clone();
    app.heavy(move || {
        let sources = received.sources(&shared, &Arc::default())?;
        sources.check_options(&upload.options)?;
        let loaded = read_dataset(upload.kind, &sources.files, &upload.options)?;
        let files = received.listed();
        // The disk need not hold the files as they came beside the stored ones.
        drop((sources, received));
        store(&shared, &upload, loaded, files, &caller)
    })
    .await
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Translated {
    /// The evaluation or the variance estimates, and the job; absent where it was only translated.
    #[serde(flatten)]
    pub accepted: Option<Accepted>,
    /// The equivalent request, on the datasets that were made.
    pub request: EvaluationRequest,
    /// Whether it is a request for variance estimates, and not for an evaluation.
    pub estimates_variances: bool,
    pub notes: Vec<Warning>,
}

/// Stores a RENUMF90 set-up's data as datasets, once its model has passed every check, and returns
/// its request.
pub async fn translate_renumf90(
    app: &Shared,
    received: Received,
    options: ReadOptions,
    estimates: bool,
    caller: Caller,
) -> Result<Translated> {
    let shared = app.clone();
    app.heavy(move || {
        let sources = received.sources(&shared, &Arc::default())?;
        sources.check_options(&options)?;
        let [parameters] = sources
            .files
            .iter()
            .filter(|source| renumf90::is_parameter_file(source))
            .collect::<Vec<_>>()[..]
        else {
            let detail = "send exactly one parameter file, which has the keyword DATAFILE, with \
                the files that it names";
            return Err(Problem::file(detail));
        };

        let find = |name: &str| {
            sources
                .files
                .iter()
                .find(|source| {
                    Some(source.base_name())
                        == name.trim_end_matches(".gz").rsplit(['/', '\\']).next()
                })
                .cloned()
        };

        let mut setup = renumf90::read(parameters, &find, &options, estimates)?;
        // This runs in the service itself, so it gets a share of the memory, and the fixed effects
        // wait for submission.
        let memory = shared.settings.job_memory();
        setup
            .plan(memory / HEAVY_AT_ONCE as u64)?
            .check_memory(memory)?;

        for (kind, source, loaded) in setup.datasets {
            let upload = Upload {
                kind,
                name: Some(excerpt(source.base_name())),
                options: options.clone(),
            };
            let for_dataset = Caller {
                idempotency_key: caller
                    .idempotency_key
                    .as_ref()
                    .map(|key| format!("{key}/{kind:?}")),
                ..caller.clone()
            };

            let id = store(&shared, &upload, loaded, received.listed(), &for_dataset)?;
            match kind {
                DatasetKind::Pedigree => setup.request.pedigree = Some(id),
                DatasetKind::Genotypes => setup.request.genotypes = vec![id],
                _ => setup.request.phenotypes = id,
            }
        }

        Ok(Translated {
            accepted: None,
            request: setup.request,
            estimates_variances: setup.estimates,
            notes: setup.notes,
        })
    })
    .await
}
