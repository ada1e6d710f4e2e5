//! The step of a run that updates the routine's datasets.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::conductor::Conductor;
use super::submit::{Delivery, REMOVED, ROWS, role_of};
use crate::formats::stored::Stored;
use crate::formats::update::{ReadUpdate, describe_batches};
use crate::formats::{DatasetKind, Loaded};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::identifiers::find_respelt;
use crate::genetics::inputs::request::name_of;
use crate::genetics::inputs::updates::{UpdateReport, contradicted, is_same_chip};
use crate::guess::Notes;
use crate::problem::{Problem, Result};
use crate::service::digests::fingerprint;
use crate::service::operations::update::{self, Updatable, Update};
use crate::service::operations::upload::{self, DatasetResult, Origin};
use crate::service::store::resources::Resource;
use crate::service::store::routines::RoutineData;
use crate::service::store::tables::NewDataset;
use crate::warning::{Finding, Warning};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DatasetUpdate {
    pub kind: DatasetKind,
    /// The new one, whose report covers all its rows.
    pub dataset: String,
    #[serde(flatten)]
    pub report: UpdateReport,
    /// The new dataset's.
    pub warnings: Vec<Warning>,
}

pub(super) struct UpdatedData {
    pub data: RoutineData,
    pub updates: Vec<DatasetUpdate>,
    pub warnings: Vec<Warning>,
}

/// What one of the routine's genotype datasets gets of a delivery.
#[derive(Default)]
struct Share {
    batch: Option<Genotypes>,
    removed: Vec<String>,
}

impl Delivery {
    fn notes(&self) -> Notes {
        Notes {
            guesses: self.guesses.clone(),
            warnings: self.warnings.clone(),
        }
    }

    fn as_read(&self) -> Result<ReadUpdate> {
        Ok(ReadUpdate {
            rows: None,
            batches: Vec::new(),
            removed: None,
            layout: self.layout.clone(),
            notes: self.notes(),
            options: serde_json::from_value(self.options.clone()).map_err(Problem::internal)?,
        })
    }
}

impl Conductor<'_> {
    fn sent<T: Stored>(&self, kind: DatasetKind, part: &str) -> Result<Vec<T>> {
        let store = &self.app().store;
        let names = self.wait(store.files_of(self.context.resource.key, &role_of(kind, part)))?;
        Result::from_iter(names.iter().map(|name| self.wait(store.files.read(name))))
    }

    fn note(&self, made: &Resource, updated: &mut UpdatedData) -> Result<String> {
        let result: DatasetResult = self.wait(self.app().store.result_of(made))?;
        let samples = made.metadata.calls.map_or(0, |(animals, _)| animals);
        updated.updates.push(DatasetUpdate {
            kind: made.metadata.kind.unwrap_or(DatasetKind::Genotypes),
            dataset: made.id.clone(),
            report: result.update.unwrap_or(UpdateReport {
                added: samples,
                ..UpdateReport::default()
            }),
            warnings: result.report.warnings,
        });
        Ok(made.id.clone())
    }

    fn update(
        &self,
        step: &str,
        id: &str,
        delivery: &Delivery,
        read: ReadUpdate,
    ) -> Result<Resource> {
        let is_records = delivery.kind == DatasetKind::Phenotypes;
        let update = Update {
            read,
            key: Vec::from_iter(
                self.settings
                    .record_key
                    .iter()
                    .filter(|_| is_records)
                    .cloned(),
            ),
            name: Some(self.name_for(&name_of(delivery.kind))),
            files: delivery.files.clone(),
            removal_files: delivery.removal_files.clone(),
        };
        self.step(step, |caller| {
            let earlier = self.wait(Updatable::load(self.app(), id))?;
            let _runtime = self.context.runtime.enter();
            update::apply(self.app(), earlier, update, caller).map(drop)
        })
    }

    fn update_table(&self, id: &str, delivery: &Delivery) -> Result<Resource> {
        let read = ReadUpdate {
            rows: self.sent(delivery.kind, ROWS)?.pop(),
            removed: self.sent(delivery.kind, REMOVED)?.pop(),
            ..delivery.as_read()?
        };
        let updated = self.update(&name_of(delivery.kind), id, delivery, read);
        updated.map_err(|problem| match problem.path.as_deref() {
            Some("key") => problem.at("record_key"),
            _ => problem,
        })
    }

    /// The batch that is on the dataset's chip, if no earlier dataset has taken it. Of the others,
    /// any sample that contradicts one of the dataset's removes that one.
    fn share_of(
        &self,
        dataset: &Updatable,
        sent: &[Genotypes],
        is_placed: &mut [bool],
        removed: &[String],
    ) -> Result<Share> {
        let batches = self.wait(self.app().batches(&dataset.resource))?;
        let has = |id: &&String| {
            batches
                .iter()
                .any(|batch| find_respelt(&batch.ids, id).is_some())
        };
        let mut share = Share {
            batch: None,
            removed: removed.iter().filter(has).cloned().collect(),
        };
        if dataset.is_imputed {
            // An imputation replaces its own earlier samples, but cannot forget one.
            if let Some(id) = share.removed.first() {
                let detail = "this sample is in an imputed dataset; leave it out with \
                    qc.exclude_samples in the routine's request";
                return Err(Problem::data(detail).about([id]));
            }
            return Ok(share);
        }

        let chip = &batches[0].chip;
        for (batch, is_placed) in sent.iter().zip(is_placed) {
            if !*is_placed && share.batch.is_none() && is_same_chip(chip, &batch.chip) {
                *is_placed = true;
                share.batch = Some(batch.clone());
            } else {
                share.removed.extend(contradicted(&batches, batch)?);
            }
        }
        Ok(share)
    }

    fn add_chip(&self, step: &str, batch: Genotypes, delivery: &Delivery) -> Result<Resource> {
        self.step(step, |caller| {
            let origin = Origin {
                kind: DatasetKind::Genotypes,
                name: Some(self.name_for("genotypes")),
                request: json!({"kind": DatasetKind::Genotypes, "options": delivery.options}),
                fingerprint: fingerprint(&json!([caller.idempotency_key, crate::VERSION])),
            };
            let Loaded { dataset, report } =
                describe_batches(vec![batch], delivery.layout.clone(), delivery.notes())?;
            let result = DatasetResult {
                files: delivery.files.clone(),
                report,
                update: None,
            };

            let draft = upload::draft_of(self.app(), &dataset)?;
            let new = NewDataset::new(&dataset, &result, origin);
            let _runtime = self.context.runtime.enter();
            upload::keep(self.app(), new, draft, None, caller).map(drop)
        })
    }

    fn update_genotypes(&self, delivery: &Delivery, updated: &mut UpdatedData) -> Result<()> {
        let sent: Vec<Genotypes> = self.sent(DatasetKind::Genotypes, ROWS)?;
        let lists: Vec<Table> = self.sent(DatasetKind::Genotypes, REMOVED)?;
        let removed = lists.iter().flat_map(|list| list.columns[0].iter());
        let removed = Vec::from_iter(removed.map(String::from));
        let mut absent = removed.clone();
        let mut is_placed = vec![false; sent.len()];

        for at in 0..updated.data.genotypes.len() {
            let id = updated.data.genotypes[at].clone();
            let dataset = self.wait(Updatable::load(self.app(), &id))?;
            let share = self.share_of(&dataset, &sent, &mut is_placed, &removed)?;
            absent.retain(|id| !share.removed.contains(id));
            if share.batch.is_none() && share.removed.is_empty() {
                continue;
            }

            let mut list = Table::new("the samples to remove", &["animal"]);
            for id in &share.removed {
                list.push(&[id]);
            }
            let read = ReadUpdate {
                batches: Vec::from_iter(share.batch),
                removed: Some(list),
                ..delivery.as_read()?
            };
            let made = self.update(&format!("genotypes-{at}"), &id, delivery, read)?;
            updated.data.genotypes[at] = self.note(&made, updated)?;
        }

        let others = sent
            .into_iter()
            .zip(is_placed)
            .filter(|(_, is_placed)| !is_placed);
        for (batch, _) in others {
            let step = format!("genotypes-{}", updated.data.genotypes.len());
            let id = self.note(&self.add_chip(&step, batch, delivery)?, updated)?;
            updated.data.impute |= !updated.data.genotypes.is_empty();
            updated.data.genotypes.push(id);
        }

        let what = "Samples to be removed that the routine does not have";
        let absent = Warning::listing("nothing_to_remove", what, absent.iter().map(Finding::new));
        updated.warnings.extend(absent);
        Ok(())
    }

    pub(super) fn update_data(&self) -> Result<UpdatedData> {
        self.context.progress.step("updating the data")?;
        let mut updated = UpdatedData {
            data: self.plan.data.clone(),
            updates: Vec::new(),
            warnings: Vec::new(),
        };
        for delivery in &self.request.deliveries {
            match (delivery.kind, &self.plan.data.pedigree) {
                (DatasetKind::Genotypes, _) => self.update_genotypes(delivery, &mut updated)?,
                (DatasetKind::Pedigree, Some(id)) => {
                    let made = self.update_table(id, delivery)?;
                    updated.data.pedigree = Some(self.note(&made, &mut updated)?);
                }
                (DatasetKind::Pedigree, None) => {
                    return Err(Problem::data("the routine no longer has a pedigree"));
                }
                _ => {
                    let made = self.update_table(&self.plan.data.phenotypes, delivery)?;
                    updated.data.phenotypes = self.note(&made, &mut updated)?;
                }
            }
        }
        Ok(updated)
    }
}
