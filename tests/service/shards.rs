//! Calls are stored once, in shards that last for as long as anything uses them.

use serde_json::{Value, json};

use crate::support::*;
use herdstep::harness::{Process, text_of};

const HERD: &str = "--animals 12000 --genotyped 9000 --snps 2000 --format bed";

fn shards(farm: &Farm) -> Vec<String> {
    let folder = farm.path("data/files");
    let mut names = stored_files(&folder);
    names.retain(|name| {
        std::fs::read(folder.join(name)).is_ok_and(|bytes| &bytes[8..12] == b"CALL")
    });
    names
}

fn delete(farm: &Farm, path: &str) {
    farm.send("DELETE", &format!("/v1/{path}"), &[], ()).ok();
}

fn datasets(request: &Value) -> [String; 3] {
    let ids = [
        &request["pedigree"],
        &request["phenotypes"],
        &request["genotypes"][0],
    ];
    ids.map(|id| format!("datasets/{}", text_of(id)))
}

#[test]
fn evaluations_share_their_dataset_s_shards_which_go_with_their_last_user() {
    let farm = Farm::with_herd(HERD, &[]);
    let uploaded = shards(&farm);
    assert_eq!(uploaded.len(), 2);

    // Neither a few SNPs less nor most of them less stores calls again.
    let first = farm.evaluate(json!({"qc": {"min_maf": 0.05}}));
    let strict = farm.evaluate(json!({"qc": {"min_maf": 0.4}}));
    assert_eq!(shards(&farm), uploaded);
    delete(&farm, &format!("evaluations/{strict}"));

    // The same files again: this evaluation takes the first one's relationships, and so its shards.
    let mut again = farm.upload_herd(&farm.path("herd"));
    again["qc"] = json!({"min_maf": 0.05});
    let second = farm.finish("evaluations", &again);
    assert_eq!(second["reused_relationships"], true);
    let second = format!("evaluations/{}", text_of(&second["id"]));
    delete(&farm, &format!("evaluations/{first}"));
    for dataset in datasets(&farm.request) {
        delete(&farm, &dataset);
    }
    assert_eq!(shards(&farm).len(), 4);

    let predictions = format!("/v1/{second}/predictions");
    let predicted = farm.json("POST", &predictions, &farm.calf()).ok().json();
    succeeded(herdstep(farm.folder.path(), "backup saved --data-dir data"));
    succeeded(herdstep(
        farm.folder.path(),
        "restore saved --data-dir restored",
    ));
    let restored = Process::start(binary(), "serve", &farm.path("restored"), &[]);
    assert_eq!(
        restored
            .client
            .json("POST", &predictions, &farm.calf())
            .ok()
            .json(),
        predicted
    );

    delete(&farm, &second);
    for dataset in datasets(&again) {
        delete(&farm, &dataset);
    }
    assert_eq!(stored_files(&farm.path("data/files")), [""; 0]);
}

#[test]
fn a_damaged_shard_is_named_and_calls_beyond_the_memory_are_no_refusal() {
    let farm = Farm::with_herd(HERD, &[]);
    let estimate = farm.finish("dry-runs", &farm.request)["memory_bytes"]
        .as_f64()
        .unwrap();
    let calls = 9000.0 * 2000.0 / 4.0;
    let too_little = ((estimate - calls) / 1e9).to_string();

    let mut farm = farm;
    farm.restart(
        rustix::process::Signal::TERM,
        &[("HERDSTEP_MEMORY_GB", &too_little)],
    );
    farm.evaluate(json!({}));

    let name = &shards(&farm)[0];
    let path = farm.path("data/files").join(name);
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[20_000] ^= 1;
    std::fs::write(path, bytes).unwrap();
    let accepted = farm
        .json("POST", "/v1/evaluations", &farm.request)
        .ok()
        .json();
    let error = &farm.wait(&accepted)["error"];
    assert_eq!(
        (&error["code"], &error["file"]),
        (&json!("damaged_file"), &json!(name))
    );
}
