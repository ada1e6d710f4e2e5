//! A store and its database: the wrong pair is refused, orphans wait in the bin, and a restore
//! still works.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::json;

use crate::database::Database;
use crate::support::*;
use herdstep::harness::{Process, command, text_of};

const EAGER: (&str, &str) = ("HERDSTEP_ORPHAN_SECONDS", "1");
const DAY: Duration = Duration::from_secs(24 * 3600);

fn make_older(path: &Path, age: Duration) {
    File::open(path)
        .unwrap()
        .set_modified(SystemTime::now() - age)
        .unwrap();
}

/// Runs a command that is to end by itself, and returns whether it succeeded, and its log.
fn attempt(farm: &Farm, name: &str, arguments: &[&str], settings: Settings) -> (bool, String) {
    let data_dir = farm.path(name);
    let mut process = command(binary(), arguments[0], &data_dir, settings);
    process
        .args(&arguments[1..])
        .current_dir(farm.folder.path())
        .env("HERDSTEP_LISTEN", "127.0.0.1:0");
    let mut child = Stopping(process.spawn().unwrap());
    eventually(|| child.0.try_wait().unwrap().is_some());
    (
        child.0.wait().unwrap().success(),
        fs::read_to_string(data_dir.with_extension("log")).unwrap(),
    )
}

/// Keeps a command that should have ended from outliving a failed test.
struct Stopping(std::process::Child);

impl Drop for Stopping {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            herdstep::harness::signal(self.0.id(), Signal::TERM);
            self.0.wait().unwrap();
        }
    }
}

#[track_caller]
fn assert_refused(farm: &Farm, name: &str, verb: &str, settings: Settings, why: &str) {
    let (succeeded, log) = attempt(farm, name, &[verb], settings);
    assert!(
        !succeeded && log.contains("does not belong to this database") && log.contains(why),
        "{log}"
    );
}

#[test]
fn a_store_is_refused_to_another_database_and_a_database_to_another_store() {
    let farm = Farm::new(&[]);
    farm.evaluate(json!({}));
    let store = farm.path("data/files");
    let before = stored_files(&store);
    for name in &before {
        make_older(&store.join(name), DAY);
    }
    let own_store = ("HERDSTEP_STORE", store.to_str().unwrap());
    let empty = Database::beside(&farm, "empty", "UTF8");

    assert_refused(
        &farm,
        "forgot-database",
        "serve",
        &[own_store],
        "another database's",
    );

    assert_refused(
        &farm,
        "wrong-database",
        "worker",
        &[own_store, ("DATABASE_URL", &empty.url)],
        "another database's",
    );

    assert_refused(
        &farm,
        "forgot-store",
        "serve",
        &[("DATABASE_URL", &Database::of(&farm).url)],
        "none of the database's 6",
    );

    assert_eq!(stored_files(&store), before);
    assert_eq!(
        empty.execute("select from pg_tables where schemaname = 'public'"),
        0
    );

    // Even before it has a file, a database has only one store.
    let _first = Process::start(
        binary(),
        "serve",
        &farm.path("first"),
        &[("DATABASE_URL", &empty.url)],
    );
    assert_refused(
        &farm,
        "second",
        "serve",
        &[("DATABASE_URL", &empty.url)],
        "tied to another store",
    );
}

#[test]
fn an_unmarked_store_is_known_by_its_files() {
    let farm = Farm::new(&[]);
    let store = farm.path("old-store");
    let old = Database::beside(&farm, "old", "UTF8");
    old.lay_out_first_release(&project().join("tests/releases/0.1.0/store"), &store);
    let before = stored_files(&store);
    for name in &before {
        make_older(&store.join(name), DAY);
    }
    let old_store = ("HERDSTEP_STORE", store.to_str().unwrap());

    assert_refused(
        &farm,
        "empty",
        "serve",
        &[old_store],
        &format!("knows none of its {} files", before.len()),
    );
    assert_refused(
        &farm,
        "other",
        "serve",
        &[old_store, ("DATABASE_URL", &Database::of(&farm).url)],
        "knows none",
    );
    assert_eq!(fs::read_dir(&store).unwrap().count(), before.len());

    // A backup by this program of a database that it has not migrated is still that release's.
    let together = [old_store, ("DATABASE_URL", &old.url)];
    assert!(attempt(&farm, "backing-up", &["backup", "copy"], &together).0);
    assert!(attempt(&farm, "restored", &["restore", "copy"], &[]).0);

    let upgraded = Process::start(binary(), "serve", &farm.path("upgraded"), &together);
    upgraded.client.get("/v1/releases/first/reliabilities").ok();
    assert_eq!(stored_files(&store), before);
    assert_refused(
        &farm,
        "empty-again",
        "serve",
        &[old_store],
        "another database's",
    );
}

#[test]
fn orphans_wait_in_the_bin_for_a_week_and_a_file_that_is_needed_comes_back() {
    let mut farm = Farm::new(&[]);
    let store = farm.path("data/files");
    let bin = store.join("bin");
    let needed = stored_files(&store);
    for name in ["orphan.herdstep", "draft-left.herdstep", "notes.txt"] {
        fs::write(store.join(name), name).unwrap();
        make_older(&store.join(name), 30 * DAY);
    }

    farm.restart(Signal::TERM, &[]);
    eventually(|| stored_files(&store) == needed);
    assert_eq!(stored_files(&bin), ["orphan.herdstep"]);

    // A file in the bin can still be read.
    fs::rename(store.join(&needed[0]), bin.join(&needed[0])).unwrap();
    farm.finish("dry-runs", &farm.request);

    fs::write(bin.join("expired.herdstep"), "").unwrap();
    for (name, days) in [
        ("orphan.herdstep", 6),
        ("expired.herdstep", 8),
        (&needed[0], 8),
    ] {
        make_older(&bin.join(name), days * DAY);
    }
    farm.restart(Signal::TERM, &[]);
    eventually(|| stored_files(&bin) == ["orphan.herdstep"]);
    assert_eq!(stored_files(&store), needed);
    assert!(store.join("notes.txt").exists());
}

#[test]
fn a_backup_is_restored_onto_the_store_that_outlived_its_database() {
    let farm = Farm::new(&[EAGER]);
    let kept = farm.evaluate(json!({}));
    succeeded(herdstep(farm.folder.path(), "backup copy --data-dir data"));
    let store = farm.path("data/files");
    let backed_up = stored_files(&store);
    let later = farm.evaluate(json!({"method": {"name": "apy"}}));
    let all = stored_files(&store);

    let new = Database::beside(&farm, "new", "UTF8");
    let settings = [
        ("HERDSTEP_STORE", store.to_str().unwrap()),
        ("DATABASE_URL", &new.url),
        EAGER,
    ];
    assert_refused(&farm, "too-early", "serve", &settings, "restore a backup");

    std::os::unix::fs::symlink(
        project().join("tests/releases/0.1.0/store"),
        farm.path("stranger"),
    )
    .unwrap();
    let (restored, log) = attempt(&farm, "wrong-backup", &["restore", "stranger"], &settings);
    assert!(
        !restored && log.contains("restore into an empty store"),
        "{log}"
    );

    assert!(attempt(&farm, "restoring", &["restore", "copy"], &settings).0);
    let restored = Process::start(binary(), "serve", &farm.path("restored"), &settings);
    restored
        .client
        .json(
            "POST",
            &format!("/v1/evaluations/{kept}/predictions"),
            &farm.calf(),
        )
        .ok();
    eventually(|| stored_files(&store) == backed_up);

    // The old database has lost the store, so what it deletes stays.
    farm.send("DELETE", &format!("/v1/evaluations/{kept}"), &[], ())
        .ok();
    assert_eq!(stored_files(&store), backed_up);

    // Given the store back, it finds its later files in the bin.
    drop(restored);
    succeeded(herdstep(farm.folder.path(), "adopt-store --data-dir data"));
    farm.json(
        "POST",
        &format!("/v1/evaluations/{later}/predictions"),
        &farm.calf(),
    )
    .ok();
    eventually(|| {
        all.iter()
            .all(|name| backed_up.contains(name) || store.join(name).exists())
    });
}

#[test]
fn an_old_backup_is_restored_into_an_empty_database_that_a_worker_has_migrated() {
    let farm = Farm::new(&[]);
    let new = Database::beside(&farm, "new", "UTF8");
    let settings = [("DATABASE_URL", new.url.as_str())];
    drop(Process::start(
        binary(),
        "worker",
        &farm.path("second"),
        &settings,
    ));

    std::os::unix::fs::symlink(
        project().join("tests/releases/0.1.0/store"),
        farm.path("old"),
    )
    .unwrap();
    let (restored, log) = attempt(&farm, "second", &["restore", "old"], &settings);
    assert!(restored, "{log}");
    Process::start(binary(), "serve", &farm.path("second"), &settings)
        .client
        .get("/v1/releases/first/reliabilities")
        .ok();
}

#[test]
fn sql_ascii_serves_any_identifier_and_a_narrower_encoding_is_refused_at_start() {
    let farm = Farm::new(&[]);
    let latin = Database::beside(&farm, "latin", "LATIN1");
    let (started, log) = attempt(&farm, "latin", &["serve"], &[("DATABASE_URL", &latin.url)]);
    assert!(
        !started && log.contains("LATIN1") && log.contains("UTF8"),
        "{log}"
    );

    let ascii = Database::beside(&farm, "ascii", "SQL_ASCII");
    let service = Process::start(
        binary(),
        "serve",
        &farm.path("ascii"),
        &[("DATABASE_URL", &ascii.url)],
    );

    for file in ["pedigree.csv", "phenotypes.csv", "genotypes.txt"] {
        let path = farm.path("herd").join(file);
        fs::write(
            &path,
            fs::read_to_string(&path)
                .unwrap()
                .replace("A00001", "Łąka牛"),
        )
        .unwrap();
    }
    let request = service.client.upload_herd(&farm.path("herd"));
    let id = text_of(&service.client.finish("evaluations", &request)["id"]);

    let search = |start: &str| {
        let start =
            percent_encoding::utf8_percent_encode(start, percent_encoding::NON_ALPHANUMERIC);
        let page = service
            .client
            .get(&format!("/v1/evaluations/{id}/animals?search={start}"))
            .ok()
            .json();
        Vec::from_iter(
            items(&page["items"])
                .iter()
                .map(|animal| text_of(&animal["animal"])),
        )
    };

    assert_eq!(search("Łą").len(), 100);
    assert_eq!(search("Łąka牛42"), ["Łąka牛42"]);
    assert_eq!(search("A000020").len(), 10);
}
