//! From upload to results.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;
use herdstep::harness::text_of;

#[test]
fn results_equal_the_direct_solution_page_like_their_csv_and_outlast_a_restart() {
    let mut farm = Farm::new(&[]);
    let id = farm.evaluate(json!({}));
    let path = format!("evaluations/{id}/breeding-values");
    let values = farm.table(&path);
    let direct = farm.table(&format!(
        "evaluations/{}/breeding-values",
        farm.evaluate(json!({"solver": {"name": "direct"}}))
    ));
    assert!(values.len() == 1200 && difference(&values, &direct, "ebv") < 3e-4);

    let mut paged = Vec::new();
    let mut cursor = json!("0");
    while let Some(at) = cursor.as_str() {
        let page = farm
            .get(&format!("/v1/{path}?limit=333&cursor={at}"))
            .ok()
            .json();
        paged.extend(
            items(&page["items"])
                .iter()
                .map(|row| row["ebv"].as_f64().unwrap()),
        );
        cursor = page["next_cursor"].clone();
    }

    assert_eq!(
        paged,
        Vec::from_iter(values.iter().map(|row| number(row, "ebv")))
    );

    let predict = |farm: &Farm| {
        farm.json(
            "POST",
            &format!("/v1/evaluations/{id}/predictions"),
            &farm.calf(),
        )
        .ok()
        .json()
    };

    let before = (
        predict(&farm),
        farm.get(&format!("/v1/evaluations/{id}")).json(),
    );
    farm.restart(Signal::TERM, &[]);
    assert_eq!(farm.table(&path), values);
    assert_eq!(
        (
            predict(&farm),
            farm.get(&format!("/v1/evaluations/{id}")).json()
        ),
        before
    );
}

#[test]
fn faults_in_files_and_requests_are_named_and_leave_nothing_behind() {
    let farm = Farm::new(&[
        ("HERDSTEP_MAX_UPLOAD_GB", "0.0005"),
        ("HERDSTEP_MEMORY_GB", "0.004"),
    ]);
    let left = || {
        ["data/files", "data/scratch"]
            .map(|folder| std::fs::read_dir(farm.path(folder)).unwrap().count())
    };

    let before = (left(), farm.get("/v1/datasets").json());
    let problem = refused(
        farm.upload("pedigree", "id,sire,dam\na,b,0\nb,a,0\nc,x,0\nc,y,0\n"),
        422,
        "invalid_pedigree",
    );
    assert_eq!(items(&problem["faults"]).len(), 2, "{problem}");

    let problem = refused(
        farm.upload("genotypes", "a 0120120120\nb 0120120120\nc 01201201\n"),
        422,
        "invalid_file",
    );
    assert_eq!(
        (&problem["line"], &problem["animals"]),
        (&json!(3), &json!(["c"]))
    );

    let chunked = ureq::SendBody::from_owned_reader(std::io::Cursor::new(vec![b'1'; 500_100]));
    refused(
        farm.send("POST", "/v1/datasets?kind=phenotypes", &[], chunked),
        413,
        "too_large",
    );
    assert_eq!((left(), farm.get("/v1/datasets").json()), before);

    let submit = |pointer: &str, value: Value| {
        let mut request = farm.changed(json!({"method": {}, "solver": {}}));
        *request.pointer_mut(pointer).unwrap() = value;
        farm.json("POST", "/v1/evaluations", &request)
    };
    for (pointer, value, code, path) in [
        (
            "/model/traits/1",
            json!("milk"),
            "invalid_request",
            "model.traits[1]",
        ),
        (
            "/model/residual",
            json!([[1, 2], [2, 1]]),
            "not_positive_definite",
            "model.residual",
        ),
        (
            "/method",
            json!({"nmae": "apy"}),
            "invalid_request",
            "method.nmae",
        ),
        (
            "/method",
            json!({"name": "sssnpblup", "polygenic_weight": 0}),
            "invalid_request",
            "method.polygenic_weight",
        ),
        (
            "/solver",
            json!({"name": "direct"}),
            "not_enough_memory",
            "method.name",
        ),
    ] {
        assert_eq!(refused(submit(pointer, value), 422, code)["path"], path);
    }

    let records = farm
        .upload(
            "phenotypes",
            "animal,herd_year,season,age,trait1,trait2\nA,1,1,3,1.5,2\nB,1,1,4,l.7,2\n",
        )
        .ok()
        .json();
    let problem = refused(
        submit("/phenotypes", records["id"].clone()),
        422,
        "invalid_data",
    );

    assert_eq!(
        [&problem["line"], &problem["column"], &problem["value"]],
        [&json!(3), &json!("trait1"), &json!("l.7")]
    );
}

#[test]
fn a_job_streams_its_progress_and_gives_no_result_when_canceled_or_not_converged() {
    let farm = Farm::with_herd(crate::faults::SLOW, &[]);
    let slow = farm.slow_job();
    assert!(items(&farm.job(&slow)["progress"]["residuals"]).len() > 30);
    farm.json(
        "POST",
        &format!("/v1/jobs/{}/cancel", text_of(&slow["job"])),
        &json!({}),
    )
    .ok();
    assert_eq!(farm.wait(&slow)["state"], "canceled");

    let short = farm
        .json(
            "POST",
            "/v1/evaluations",
            &farm.changed(json!({"solver": {"max_iterations": 2}})),
        )
        .ok()
        .json();

    let events = farm
        .get(&format!("/v1/jobs/{}/events", text_of(&short["job"])))
        .ok()
        .text();
    let last: Value = serde_json::from_str(
        events
            .lines()
            .rev()
            .find_map(|line| line.strip_prefix("data: "))
            .unwrap(),
    )
    .unwrap();

    assert_eq!(
        (&last["state"], &last["error"]["code"]),
        (&json!("failed"), &json!("not_converged"))
    );
    for accepted in [slow, short] {
        assert_eq!(
            farm.get(&format!(
                "/v1/evaluations/{}/breeding-values",
                text_of(&accepted["id"])
            ))
            .status,
            409
        );
    }
}

#[test]
fn later_work_reuses_the_relationships_and_holds_what_it_needs() {
    let farm = Farm::new(&[("HERDSTEP_ORPHAN_SECONDS", "1")]);
    let first = farm.finish("evaluations", &farm.request);
    let again = farm.finish(
        "evaluations",
        &farm.changed(json!({"start_from": first["id"]})),
    );
    let other = farm.finish(
        "evaluations",
        &farm.changed(json!({"qc": {"min_maf": 0.1}})),
    );

    let proofs = farm.finish("deregressions", &json!({"evaluation": first["id"]}));
    assert_eq!(
        [&first, &again, &other, &proofs].map(|result| result["reused_relationships"] == true),
        [false, true, false, true]
    );
    assert!(
        again["convergence"]["iterations"].as_u64() < first["convergence"]["iterations"].as_u64()
    );
    assert!(proofs["largest_difference"].as_f64().unwrap() < 1e-5);

    farm.json(
        "POST",
        &format!("/v1/evaluations/{}/predictions", text_of(&first["id"])),
        &farm.calf(),
    )
    .ok();
    assert!(
        items(&farm.get("/v1/resident").json()["items"])
            .iter()
            .any(|model| model["evaluation"] == first["id"])
    );

    let delete = |collection: &str, id: &Value| {
        farm.send(
            "DELETE",
            &format!("/v1/{collection}/{}", text_of(id)),
            &[],
            (),
        )
    };

    refused(delete("datasets", &farm.request["pedigree"]), 409, "in_use");
    refused(delete("evaluations", &first["id"]), 409, "in_use");
    delete("deregressions", &proofs["id"]).ok();
    for result in [&again, &other, &first].iter() {
        delete("evaluations", &result["id"]).ok();
    }
    // Only the three datasets' files are still referred to, and the genotypes' shard.
    eventually(|| stored_files(&farm.path("data/files")).len() == 4);
}

#[test]
fn a_repeated_post_is_done_once() {
    let farm = Farm::new(&[]);
    let post = |path: &str, key: &str, body: String| {
        farm.send("POST", path, &[("idempotency-key", key)], body)
    };
    let submit = || {
        post("/v1/evaluations", "one", farm.request.to_string())
            .ok()
            .json()
    };

    let answers = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(submit))
            .map(|thread| thread.join().unwrap())
    });
    assert!(
        answers.iter().all(|answer| *answer == answers[0])
            && items(&farm.get("/v1/jobs").json()["items"]).len() == 1
    );

    refused(
        post(
            "/v1/evaluations",
            "one",
            farm.changed(json!({"name": "other"})).to_string(),
        ),
        409,
        "conflict",
    );

    let upload = || {
        post("/v1/datasets?kind=pedigree", "two", "a 0 0\nb a 0\n".into())
            .ok()
            .json()["id"]
            .clone()
    };
    assert_eq!(upload(), upload());
}

#[test]
fn dry_runs_variance_estimates_and_validations_run_as_jobs() {
    let farm = Farm::with_herd(
        "--animals 1500 --genotyped 300 --snps 2000 --recorded 1 --sire-family 8",
        &[],
    );
    let dry = farm.finish("dry-runs", &farm.request);
    assert!(
        dry["counts"]["animals"] == 1500
            && dry["memory_bytes"].as_u64() > Some(0)
            && dry["convergence"].is_null()
    );

    let mut without_start = farm.request.clone();
    without_start["model"]
        .as_object_mut()
        .unwrap()
        .remove("residual");
    without_start["model"]["random"][0]
        .as_object_mut()
        .unwrap()
        .remove("covariance");

    let estimates = farm.finish("variance-estimates", &without_start);
    let [estimate, error] = ["estimate", "standard_error"]
        .map(|name| estimates["heritabilities"][0][name].as_f64().unwrap());
    assert!(
        (estimate - 0.3).abs() < 3.0 * error && error < 0.1,
        "{estimate} ± {error}"
    );

    let evaluation = farm.evaluate(json!({"model": estimates["model"]}));
    let validation = farm.finish(
        "validations",
        &json!({"evaluation": evaluation, "cutoff": {"column": "year", "after": 2022}}),
    );
    assert_eq!(
        Vec::from_iter(
            items(&validation["models"])
                .iter()
                .map(|model| text_of(&model["kind"]))
        ),
        ["single_step", "pedigree"]
    );
    assert!(validation["models"][0]["traits"][0]["accuracy_ratio"]["low"].as_f64() > Some(0.0));
}

#[test]
fn users_text_stays_text() {
    let farm = Farm::new(&[]);
    let names = [
        "'; drop table jobs; --",
        "=1+1",
        "007",
        "a,\"b\"",
        "back\\slash",
        "é/ü?#%",
    ];

    let quoted = names.map(|name| format!("\"{}\"", name.replace('"', "\"\"")));
    let lines = |header: &str, line: &dyn Fn(usize) -> String| {
        (0..names.len()).fold(header.to_string(), |text, at| text + &line(at))
    };
    let pedigree = farm
        .upload(
            "pedigree",
            &lines("id,sire,dam\n", &|at| format!("{},0,0\n", quoted[at])),
        )
        .ok()
        .json();

    let records = farm
        .upload(
            "phenotypes",
            &lines("id,y\n", &|at| format!("{},{at}\n", quoted[at])),
        )
        .ok()
        .json();
    let random = json!([{"name": "animal", "genetic": true, "column": "id", "covariance": [[1]]}]);
    let request = json!({
        "pedigree": pedigree["id"],
        "phenotypes": records["id"],
        "model": {"traits": ["y"], "random": random, "residual": [[1]]},
    });

    let path = format!(
        "evaluations/{}",
        text_of(&farm.finish("evaluations", &request)["id"])
    );
    let values = farm.table(&format!("{path}/breeding-values"));
    for (at, name) in names.into_iter().enumerate() {
        // Unrelated animals at a heritability of one half get half of their deviation.
        let row = values.iter().find(|row| row["animal"] == name).unwrap();
        assert!((number(row, "ebv") - (at as f64 - 2.5) / 2.0).abs() < 1e-6);
        let escaped =
            percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC);
        assert_eq!(
            farm.get(&format!("/v1/{path}/animals/{escaped}"))
                .ok()
                .json()["animal"],
            name
        );
    }

    let guarded = farm
        .get(&format!("/v1/{path}/breeding-values?format=spreadsheet"))
        .text();
    assert!(
        guarded.contains("\n'=1+1,direct,y,-0.7") && guarded.contains("\n'007,"),
        "{guarded}"
    );
}
