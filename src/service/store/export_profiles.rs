//! Saved export settings.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::decoding::from_row;
use super::keys::Caller;
use super::queries::{bound, json, not_found, row, run};
use super::{Page, Paging, Store};
use crate::problem::Result;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ExportProfile {
    pub name: String,
    #[schema(value_type = crate::formats::export::ExportSettings)]
    pub settings: Value,
}

from_row!(ExportProfile: name, settings);

impl Store {
    pub async fn delete_export_profile(&self, name: &str, caller: &Caller) -> Result<()> {
        self.delete_named("export_profiles", "export profile", name, caller)
            .await
    }

    pub async fn save_export_profile(&self, profile: &ExportProfile) -> Result<()> {
        let sql = "insert into export_profiles (name, settings) values ($1, $2::json) on conflict
            (name) do update set settings = excluded.settings";
        run(
            &self.pool,
            sql,
            bound![&profile.name, json(&profile.settings)?],
        )
        .await
        .map(drop)
    }

    pub async fn export_profile(&self, name: &str) -> Result<ExportProfile> {
        row(
            &self.pool,
            "select name, settings from export_profiles where name = $1",
            bound![name],
        )
        .await?
        .ok_or_else(|| not_found("export profile", name))
    }

    pub async fn export_profiles(&self, paging: Paging) -> Result<Page<ExportProfile>> {
        self.page(
            "select key, name, settings from export_profiles",
            bound![],
            paging,
        )
        .await
    }
}
