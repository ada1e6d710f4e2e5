//! The commands that look after a data folder.

use std::path::Path;

use crate::problem::Result;
use crate::service::data_folder::{Access, Opened, check_exists};
use crate::service::settings::Settings;
use crate::terminal::say;

pub async fn back_up(settings: &Settings, folder: &Path) -> Result<()> {
    check_exists(settings)?;
    let opened = Opened::new(settings, Access::Shared).await?;
    let manifest = opened.run(async |store| store.backup(folder).await).await?;
    say(&format!(
        "Copied {} tables and {} files to {}",
        manifest.tables.len(),
        manifest.files.len(),
        folder.display()
    ));
    Ok(())
}

pub async fn restore(settings: &Settings, folder: &Path) -> Result<()> {
    let opened = Opened::new(settings, Access::Sole).await?;
    let manifest = opened
        .run(async |store| store.restore(folder).await)
        .await?;
    say(&format!(
        "Restored {} tables and {} files",
        manifest.tables.len(),
        manifest.files.len()
    ));
    Ok(())
}

pub async fn adopt_store(settings: &Settings) -> Result<()> {
    check_exists(settings)?;
    let opened = Opened::new(settings, Access::Shared).await?;
    let tied = opened.run(async |store| store.adopt_store().await).await?;
    say(&format!(
        "The store now belongs to this database. {} files that it does not know will go to the \
         bin, and {} that it needs are missing.",
        tied.unknown_files, tied.missing_files
    ));
    Ok(())
}
