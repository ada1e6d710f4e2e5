//! What a portal reads: values on their scales, percentiles, and searches.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use crate::genetics::follow_ups::percentiles::{Cohort, Percentiles};
use crate::genetics::follow_ups::presentation::{Showing, ShownTrait};
use crate::in_memory::directory::Directory;
use crate::in_memory::resident::{Loaded, ModelKey};
use crate::problem::{Problem, Result};
use crate::service::App;
use crate::service::store::lookups::{Animal, Found};
use crate::service::store::releases::Target;
use crate::service::store::{Page, Paging};
use crate::service::threads::blocking;

/// The rows of a table of bands, as the best so many percent.
const BANDS: [u8; 23] = [
    1, 2, 3, 4, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 65, 70, 75, 80, 85, 90, 95,
];

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ShownValue {
    pub term: String,
    #[serde(rename = "trait")]
    pub trait_name: String,
    pub ebv: f64,
    pub shown: f64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Band {
    /// So many percent of the cohort are better than these values.
    pub top: u8,
    pub values: Vec<ShownValue>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Bands {
    pub cohort: Cohort,
    /// In the cohort.
    pub animals: usize,
    pub bands: Vec<Band>,
}

impl Target {
    /// Without percentiles.
    pub fn showing(&self) -> Showing {
        Showing {
            traits: self.shown_traits(),
            base: self.base(),
            percentiles: None,
        }
    }
}

impl App {
    async fn percentiles(&self, target: &Target) -> Result<Arc<Percentiles>> {
        let evaluation = target.evaluation.clone();
        let cohort = target.presentation.cohort.clone();
        let key = ModelKey::Percentiles(evaluation.key, json!(cohort).to_string());
        let store = self.store.clone();
        let turns = self.scans.clone();
        let load = async move {
            let _turn = turns.acquire().await.map_err(Problem::internal)?;
            let values = store.cohort_values(&evaluation, &cohort).await?;
            if values[0].is_empty() {
                let detail = "no animal of the evaluation is in this cohort; check that its \
                    pedigree has birth dates and sexes";
                return Err(Problem::request("cohort", detail));
            }
            let model = blocking(move || Ok(Percentiles::new(values))).await?;
            let bytes = model.bytes();
            Ok(Loaded { model, bytes })
        };
        self.resident.get(key, &target.evaluation.id, load).await
    }

    pub async fn showing(&self, target: &Target) -> Result<Showing> {
        Ok(Showing {
            percentiles: Some(self.percentiles(target).await?),
            ..target.showing()
        })
    }

    pub async fn shown(&self, target: &Target, page: Page<Found>) -> Result<Page<Animal>> {
        let showing = self.showing(target).await?;
        Ok(page.map(|found| found.shown(target, &showing)))
    }

    pub async fn bands(&self, target: &Target) -> Result<Bands> {
        let percentiles = self.percentiles(target).await?;
        let Showing { traits, base, .. } = target.showing();
        let band = |top: u8| {
            let value = |(j, shown): (usize, &ShownTrait)| {
                let ebv = percentiles.value_at(j, shown.turned(f64::from(100 - top))) - base[j];
                ShownValue {
                    term: shown.term.clone(),
                    trait_name: shown.trait_name.clone(),
                    ebv,
                    shown: shown.shown(ebv),
                }
            };
            let values = traits.iter().enumerate().map(value).collect();
            Band { top, values }
        };
        Ok(Bands {
            cohort: target.presentation.cohort.clone(),
            animals: percentiles.animals,
            bands: BANDS.map(band).into(),
        })
    }

    async fn directory(&self, target: &Target) -> Result<Arc<Directory>> {
        let evaluation = target.evaluation.clone();
        let key = ModelKey::Directory(evaluation.key);
        let store = self.store.clone();
        let turns = self.scans.clone();
        let load = async move {
            let _turn = turns.acquire().await.map_err(Problem::internal)?;
            let mut model = Directory::default();
            let push = |id: &str, name: Option<&str>| model.push(id, name);
            store.each_name(&evaluation, push).await?;
            let bytes = model.bytes();
            Ok(Loaded { model, bytes })
        };
        self.resident.get(key, &target.evaluation.id, load).await
    }

    /// Loads what look-ups and searches need.
    pub async fn warm_up(&self, target: &Target) -> Result<()> {
        self.percentiles(target).await?;
        self.directory(target).await.map(drop)
    }

    /// An animal with just this identifier comes first, and then the others from the youngest.
    pub async fn containing(
        &self,
        target: &Target,
        part: String,
        paging: Paging,
    ) -> Result<Page<Found>> {
        let mut spellings = vec![part.trim().to_string(), part.trim().to_uppercase()];
        spellings.dedup();
        let mut exact = self.store.animals(target, &spellings).await?;
        exact.truncate(1);

        let directory = self.directory(target).await?;
        let limit = paging.limit as usize;
        let highest = paging.cursor.map(|cursor| cursor as usize);
        let mut positions = blocking(move || Ok(directory.find(&part, highest, limit + 2))).await?;
        positions.retain(|&position| exact.iter().all(|found| found.position != position));

        if paging.cursor.is_some() {
            exact.clear();
        }
        let rest = positions.split_off(positions.len().min(limit - exact.len()));
        exact.extend(self.store.animals_at(target, &positions).await?);
        Ok(Page {
            items: exact,
            next_cursor: rest.first().map(i32::to_string),
        })
    }
}
