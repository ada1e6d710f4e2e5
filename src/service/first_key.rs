//! The first admin key.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::store::Store;
use super::store::keys::{Caller, KeyRequest, Role, new_secret};
use crate::problem::Result;
use crate::terminal::say;

pub const KEY_FILE: &str = "admin.key";

pub fn given_admin_key() -> Option<String> {
    std::env::var("HERDSTEP_ADMIN_KEY")
        .ok()
        .filter(|secret| !secret.trim().is_empty())
}

/// HERDSTEP_ADMIN_KEY is made a key whenever it is new, which is also how a lost key is replaced.
pub(super) async fn ensure_admin_key(store: &Store, folder: &Path) -> Result<()> {
    let request = KeyRequest {
        name: "admin".into(),
        role: Role::Admin,
        expires_at: None,
    };
    let path = folder.join(KEY_FILE);
    if let Some(secret) = given_admin_key() {
        return store
            .add_key(&request, secret.trim(), &Caller::system())
            .await
            .map(drop);
    }

    if !store.has_keys().await? {
        let secret = new_secret();
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&path)?;
        writeln!(file, "{secret}").and_then(|()| file.sync_all())?;
        store.add_key(&request, &secret, &Caller::system()).await?;
        say(&format!(
            "The admin key, shown this once and saved in {}:\n  {secret}",
            path.display()
        ));
    }

    Ok(())
}
