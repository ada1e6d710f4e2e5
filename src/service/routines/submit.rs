//! Submitting a run. Its files are read at once, so that a broken one is refused, but they are
//! merged only in its turn: the run before it may still change the data.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use super::settings::RoutineSettings;
use crate::formats::delivery::Signs;
use crate::formats::table::Layout;
use crate::formats::update::{Earlier, ReadUpdate, UpdateFiles};
use crate::formats::{DatasetKind, ReadOptions, Source, Sources};
use crate::genetics::inputs::request::name_of;
use crate::guess::{Guess, Notes};
use crate::problem::{Problem, Result, excerpt};
use crate::service::digests::fingerprint;
use crate::service::operations::publish::check_time;
use crate::service::operations::submit::check_name;
use crate::service::operations::update::Updatable;
use crate::service::operations::upload::{Received, discard_unless_committed};
use crate::service::store::keys::Caller;
use crate::service::store::listing::UploadedFile;
use crate::service::store::metadata::Metadata;
use crate::service::store::resources::{Collection, role};
use crate::service::store::runs::SentFile;
use crate::service::store::shards::Draft;
use crate::service::store::submission::{Accepted, NewResource};
use crate::service::{App, Shared};
use crate::warning::Warning;

/// A form's fields for each kind of data: the new and corrected rows, and the list of those to go.
pub const FIELDS: [(DatasetKind, &str, &str); 3] = [
    (DatasetKind::Pedigree, "pedigree", "remove_pedigree"),
    (DatasetKind::Phenotypes, "phenotypes", "remove_phenotypes"),
    (DatasetKind::Genotypes, "genotypes", "remove_genotypes"),
];
/// The field for files that are told apart by what they hold.
const ANY_KIND: &str = "file";

#[derive(Clone, Default, Serialize, Deserialize, ToSchema, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RunOptions {
    /// For the run and its results.
    #[serde(default)]
    pub name: Option<String>,
    /// Until this time the release shows what it showed before.
    #[serde(default)]
    pub embargo_until: Option<DateTime<Utc>>,
}

/// One kind of data that a run was sent.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Delivery {
    pub kind: DatasetKind,
    /// As they were uploaded, so an archive may have held other kinds too.
    pub files: Vec<UploadedFile>,
    pub removal_files: Vec<UploadedFile>,
    /// For reading, with what they took over from the dataset's.
    #[schema(value_type = Object)]
    pub options: Value,
    pub layout: Layout,
    pub guesses: Vec<Guess>,
    pub warnings: Vec<Warning>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RunRequest {
    pub routine: String,
    pub name: Option<String>,
    pub embargo_until: Option<DateTime<Utc>>,
    pub deliveries: Vec<Delivery>,
}

/// How the roles of a delivery's files start.
pub(super) fn role_of(kind: DatasetKind, part: &str) -> String {
    format!("{}{}-{part}", role::SENT, name_of(kind))
}

pub(super) const ROWS: &str = "rows";
pub(super) const REMOVED: &str = "removed";

/// The files of one kind, and the routine's dataset that they are read like.
struct Heap {
    kind: DatasetKind,
    earlier: Option<Updatable>,
    files: UpdateFiles,
    uploaded: Vec<UploadedFile>,
    uploaded_removals: Vec<UploadedFile>,
    notes: Notes,
}

struct Reading<'a> {
    app: &'a App,
    settings: &'a RoutineSettings,
    options: &'a ReadOptions,
    heaps: Vec<Heap>,
    /// They keep the files on disk.
    kept: Vec<(Received, Sources)>,
}

struct SentDraft {
    role: String,
    file: Draft,
}

impl Reading<'_> {
    fn unpack(&mut self, received: Received) -> Result<(Vec<Source>, Vec<UploadedFile>)> {
        let sources = received.any_sources(self.app)?;
        let found = (sources.files.clone(), received.listed());
        self.kept.push((received, sources));
        Ok(found)
    }

    fn sort(&mut self, mut received: Received) -> Result<()> {
        for (at, (_, rows, removed)) in FIELDS.into_iter().enumerate() {
            let rows = self.unpack(received.take(|field| field == rows))?;
            let removed = self.unpack(received.take(|field| field == removed))?;
            let heap = &mut self.heaps[at];
            (heap.files.rows, heap.uploaded) = rows;
            (heap.files.removed, heap.uploaded_removals) = removed;
        }

        let (unsorted, uploaded) = self.unpack(received.take(|field| field == ANY_KIND))?;
        if let Some(field) = received.first_field() {
            let detail = "the form's fields are pedigree, phenotypes and genotypes, each also with \
                remove_ before it, and file";
            return Err(Problem::request(excerpt(field), detail));
        }
        for source in unsorted {
            self.sort_by_content(source, &uploaded)?;
        }

        let all = self.kept.iter().flat_map(|(_, sources)| &sources.files);
        self.options
            .check_files(&Vec::from_iter(all.map(|source| &source.name)))
    }

    fn sort_by_content(&mut self, source: Source, uploaded: &[UploadedFile]) -> Result<()> {
        let reports = self.heaps.iter().filter_map(|heap| heap.earlier.as_ref());
        let pedigrees = reports.filter_map(|earlier| earlier.result.report.pedigree.as_ref());
        let roles =
            pedigrees.flat_map(|pedigree| ["sire", "dam"].map(|role| pedigree.roles.get(role)));
        let signs = Signs {
            traits: &self.settings.request.model.traits,
            parent_headings: roles.flatten().collect(),
        };
        let mut notes = Notes::default();
        let kind = signs.kind_of(&source, self.options, &mut notes)?;

        // A file that is not among those uploaded came out of one of them.
        let is_own = |file: &&UploadedFile| file.name == source.name;
        let own = uploaded.iter().find(is_own).map(std::slice::from_ref);
        for heap in self.heaps.iter_mut().filter(|heap| heap.kind == kind) {
            for file in own.unwrap_or(uploaded) {
                if heap
                    .uploaded
                    .iter()
                    .all(|listed| listed.sha256 != file.sha256)
                {
                    heap.uploaded.push(file.clone());
                }
            }
            heap.files.rows.push(source.clone());
            heap.notes.append(notes.clone());
        }
        Ok(())
    }

    fn read(&self, heap: &Heap) -> Result<ReadUpdate> {
        let key = &self.settings.record_key;
        let first_genotypes = Earlier {
            kind: heap.kind,
            report: None,
            options: &json!({}),
            key,
        };
        let earlier = match (&heap.earlier, heap.kind) {
            (Some(dataset), _) => dataset.earlier(key),
            (None, DatasetKind::Genotypes) => first_genotypes,
            (None, _) => {
                let detail = "this routine has no pedigree to update; save it with one first";
                return Err(Problem::request("pedigree", detail));
            }
        };
        if heap.kind == DatasetKind::Phenotypes {
            earlier.check_key("record_key")?;
        }
        earlier.read(&heap.files, self.options)
    }

    fn deliver(&self, heap: &Heap, drafts: &mut Vec<SentDraft>) -> Result<Delivery> {
        let read = self.read(heap)?;
        let files = &self.app.store.files;
        let mut add = |part: &str, file: Draft| {
            let role = role_of(heap.kind, part);
            drafts.push(SentDraft { role, file });
        };
        if let Some(rows) = &read.rows {
            add(ROWS, files.draft_of(rows)?);
        }
        for (at, batch) in read.batches.iter().enumerate() {
            add(&format!("{ROWS}-{at:04}"), files.draft_of(batch)?);
        }
        if let Some(removed) = &read.removed {
            add(REMOVED, files.draft_of(removed)?);
        }

        Ok(Delivery {
            kind: heap.kind,
            files: heap.uploaded.clone(),
            removal_files: heap.uploaded_removals.clone(),
            options: json!(read.options),
            layout: read.layout,
            guesses: [heap.notes.guesses.clone(), read.notes.guesses].concat(),
            warnings: read.notes.warnings,
        })
    }
}

/// Blocks.
fn read_all(mut reading: Reading, received: Received) -> Result<(Vec<Delivery>, Vec<SentDraft>)> {
    reading.sort(received)?;
    let mut deliveries = Vec::new();
    let mut drafts = Vec::new();
    for heap in &reading.heaps {
        if !(heap.files.rows.is_empty() && heap.files.removed.is_empty()) {
            deliveries.push(reading.deliver(heap, &mut drafts)?);
        }
    }
    Ok((deliveries, drafts))
}

async fn empty_heaps(app: &App, datasets: [Option<&String>; 3]) -> Result<Vec<Heap>> {
    let mut heaps = Vec::new();
    for ((kind, ..), id) in FIELDS.into_iter().zip(datasets) {
        let mut earlier = None;
        if let Some(id) = id {
            earlier = Some(Updatable::load(app, id).await?);
        }
        heaps.push(Heap {
            kind,
            earlier,
            files: UpdateFiles::default(),
            uploaded: Vec::new(),
            uploaded_removals: Vec::new(),
            notes: Notes::default(),
        });
    }
    Ok(heaps)
}

pub async fn submit_run(
    app: &Shared,
    routine: &str,
    RunOptions {
        name,
        embargo_until,
    }: RunOptions,
    (received, options): (Received, ReadOptions),
    caller: &Caller,
) -> Result<Accepted> {
    check_name(name.as_deref())?;
    check_time(embargo_until, "embargo_until")?;
    let routine = app.store.routine(routine).await?;
    let settings = RoutineSettings::from_stored(&routine.settings)?;
    let data = &routine.data;
    let datasets = [
        data.pedigree.as_ref(),
        Some(&data.phenotypes),
        data.genotypes.first(),
    ];
    let heaps = empty_heaps(app, datasets).await?;

    // How the files are read depends on the routine's data, which a repeat may find changed.
    let identity = json!([
        routine.name,
        name,
        embargo_until,
        options,
        received.by_field()
    ]);
    let shared = app.clone();
    let reading = app.heavy(move || {
        let reading = Reading {
            app: &shared,
            settings: &settings,
            options: &options,
            heaps,
            kept: Vec::new(),
        };
        read_all(reading, received)
    });
    let (deliveries, drafts) = reading.await?;

    let mut files = Vec::new();
    for SentDraft { role, file } in drafts {
        let name = app.store.keep(file).await?;
        files.push(SentFile { role, name });
    }
    let request = RunRequest {
        routine: routine.name,
        name: name.clone(),
        embargo_until,
        deliveries,
    };
    let new = NewResource {
        collection: Collection::RoutineRuns,
        name,
        evaluation: None,
        request: json!(request),
        metadata: Metadata::default(),
        needs: Vec::new(),
        fingerprint: fingerprint(&identity),
    };

    let accepted = app.store.submit_run(routine.key, new, &files, caller).await;
    let names = files.into_iter().map(|file| file.name).collect();
    discard_unless_committed(app, names, &accepted).await;
    accepted
}
