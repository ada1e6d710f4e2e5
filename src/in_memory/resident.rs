//! Models held in memory, under a budget. Each is loaded once, however many requests wait for it,
//! and the one unused for longest goes first.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use chrono::{DateTime, Utc};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use serde::Serialize;
use utoipa::ToSchema;

use crate::problem::{Problem, Result};

type Held = Arc<dyn Any + Send + Sync>;
type Loading = Shared<BoxFuture<'static, Result<Held>>>;

/// What a model is found by.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum ModelKey {
    /// By the name of their file, which evaluations share.
    Relationships(String),
    /// By its evaluation's key.
    Predictor(i64),
    /// By their reliabilities' key.
    ErrorVariances(i64),
    /// By their evaluation's key, and their cohort as JSON.
    Percentiles(i64, String),
    /// By its evaluation's key.
    Directory(i64),
}

impl ModelKey {
    fn kind(&self) -> &'static str {
        match self {
            Self::Relationships(_) => "relationships",
            Self::Predictor(_) => "predictor",
            Self::ErrorVariances(_) => "error_variances",
            Self::Percentiles(..) => "percentiles",
            Self::Directory(_) => "directory",
        }
    }
}

pub struct Loaded<T> {
    pub model: T,
    pub bytes: u64,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct ResidentModel {
    /// `relationships`, `predictor`, `error_variances`, `percentiles` or `directory`.
    pub kind: &'static str,
    /// The evaluation that it was first loaded for.
    pub evaluation: String,
    /// Null while it is loading. A predictor counts the relationships that it holds.
    pub bytes: Option<u64>,
    pub loaded_at: DateTime<Utc>,
    pub used_at: DateTime<Utc>,
    /// Requests that found it here.
    pub hits: u64,
}

#[derive(Serialize, ToSchema)]
pub struct ResidentModels {
    pub budget_bytes: u64,
    pub used_bytes: u64,
    /// Loads from storage since this process started.
    pub loads: u64,
    pub items: Vec<ResidentModel>,
}

#[derive(Default)]
struct Entries {
    models: HashMap<ModelKey, (ResidentModel, Loading)>,
    loads: u64,
}

#[derive(Clone)]
pub struct Resident {
    budget: u64,
    entries: Arc<Mutex<Entries>>,
}

impl Entries {
    fn used(&self) -> u64 {
        self.models
            .values()
            .filter_map(|(model, _)| model.bytes)
            .sum()
    }
}

impl Resident {
    pub fn new(budget: u64) -> Self {
        Self {
            budget,
            entries: Arc::default(),
        }
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `load` runs on its own, so a client that leaves does not waste it.
    pub async fn get<T: Any + Send + Sync>(
        &self,
        key: ModelKey,
        evaluation: &str,
        load: impl Future<Output = Result<Loaded<T>>> + Send + 'static,
    ) -> Result<Arc<T>> {
        let kind = key.kind();
        let now = Utc::now();
        let loading = {
            let Entries { models, loads } = &mut *self.entries();
            let entry = models.entry(key.clone()).and_modify(|(model, _)| {
                model.hits += 1;
                model.used_at = now;
            });
            let (_, loading) = entry.or_insert_with(|| {
                *loads += 1;
                let resident = self.clone();
                let load = tokio::spawn(load);
                let settled = tokio::spawn(async move {
                    let loaded = load.await.map_err(Problem::internal).flatten();
                    resident.settle(&key, loaded.as_ref().ok().map(|loaded| loaded.bytes));
                    loaded.map(|loaded| Arc::new(loaded.model) as Held)
                });

                let model = ResidentModel {
                    kind,
                    evaluation: evaluation.into(),
                    bytes: None,
                    loaded_at: now,
                    used_at: now,
                    hits: 0,
                };

                (
                    model,
                    settled
                        .map(|settled| settled.map_err(Problem::internal).flatten())
                        .boxed()
                        .shared(),
                )
            });
            loading.clone()
        };

        loading
            .await?
            .downcast()
            .map_err(|_| Problem::internal("a resident model is of another kind"))
    }

    /// A failed load is forgotten, and a model over the whole budget serves only those who waited
    /// for it.
    fn settle(&self, key: &ModelKey, bytes: Option<u64>) {
        let mut entries = self.entries();
        match (
            bytes.filter(|&bytes| bytes <= self.budget),
            entries.models.get_mut(key),
        ) {
            (Some(bytes), Some((model, _))) => {
                model.bytes = Some(bytes);
                model.used_at = Utc::now();
            }
            _ => _ = entries.models.remove(key),
        }

        while entries.used() > self.budget {
            let oldest = entries
                .models
                .iter()
                .filter(|(_, (model, _))| model.bytes.is_some())
                .min_by_key(|(_, (model, _))| model.used_at);
            let Some(oldest) = oldest.map(|(key, _)| key.clone()) else {
                break;
            };
            entries.models.remove(&oldest);
        }
    }

    pub fn forget(&self, evaluation: &str) {
        self.entries()
            .models
            .retain(|_, (model, _)| model.evaluation != evaluation);
    }

    pub fn forget_all(&self) {
        self.entries().models.clear();
    }

    pub fn list(&self) -> ResidentModels {
        let entries = self.entries();
        let mut items: Vec<ResidentModel> = entries
            .models
            .values()
            .map(|(model, _)| model.clone())
            .collect();
        items.sort_by_key(|model| std::cmp::Reverse(model.used_at));
        ResidentModels {
            budget_bytes: self.budget,
            used_bytes: entries.used(),
            loads: entries.loads,
            items,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn many_waiters_share_one_load_and_the_oldest_model_goes_first() {
        let resident = Resident::new(100);
        let get = |key: &'static str, bytes: u64| {
            resident.get(ModelKey::Relationships(key.into()), key, async move {
                tokio::task::yield_now().await;
                if bytes == 0 {
                    Err(Problem::internal("broken"))
                } else {
                    Ok(Loaded {
                        model: bytes,
                        bytes,
                    })
                }
            })
        };

        assert!(
            futures_util::future::join_all((0..20).map(|_| get("a", 40)))
                .await
                .iter()
                .all(|model| **model.as_ref().unwrap() == 40)
        );
        assert_eq!(resident.list().loads, 1);
        for (key, bytes) in [("b", 40), ("a", 40), ("c", 40), ("huge", 500)] {
            assert_eq!(*get(key, bytes).await.unwrap(), bytes);
        }

        assert!(get("d", 0).await.is_err() && get("d", 1).await.is_ok());
        assert_eq!(
            Vec::from_iter(
                resident
                    .list()
                    .items
                    .iter()
                    .map(|model| model.evaluation.as_str())
            ),
            ["d", "c", "a"]
        );
    }
}
