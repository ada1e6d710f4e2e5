//! The manual's commands, and `herdstep run`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::*;
use herdstep::harness::{Client, Process};

fn shell_blocks(page: &str) -> Vec<String> {
    let text = std::fs::read_to_string(project().join(page)).unwrap();
    text.split("```sh\n")
        .skip(1)
        .map(|rest| rest[..rest.find("```").unwrap()].into())
        .collect()
}

#[test]
fn the_demo_s_lines_and_the_manual_s_commands_run_as_they_are_printed() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(folder.path().join("target/debug")).unwrap();
    std::os::unix::fs::symlink(binary(), folder.path().join("target/debug/herdstep")).unwrap();
    let mut serve =
        herdstep::harness::command(binary(), "serve", &folder.path().join("herdstep-data"), &[]);
    let mut child = serve
        .args(["--demo", "--listen", "127.0.0.1:0"])
        .env_remove("HERDSTEP_ADMIN_KEY")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();

    let lines = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let lines: Vec<String> = lines
        .take_while(|line| !line.contains("Ctrl-C"))
        .map(|line| line.trim().into())
        .collect();
    let url = lines
        .iter()
        .find_map(|line| line.strip_prefix("Herdstep is listening on "))
        .unwrap();

    let service = Process {
        child,
        client: Client::new(url, ""),
        data_dir: folder.path().join("herdstep-data"),
    };
    let shell = |script: &str| {
        let script = script.replace("http://127.0.0.1:8080", url);
        succeeded(
            Command::new("bash")
                .args(["-euo", "pipefail", "-c", &script])
                .env("no_proxy", "*")
                .current_dir(folder.path())
                .output()
                .unwrap(),
        )
    };

    let printed = lines
        .iter()
        .filter(|line| {
            ["KEY=", "curl ", "HERDSTEP_KEY="]
                .iter()
                .any(|start| line.starts_with(start))
        })
        .cloned();
    let output = shell(&Vec::from_iter(printed).join("\n"));
    assert!(output.contains(r#"{"predictions":[{"animal":"calf""#));
    assert!(
        output.contains("genotypes: 40 added") && output.contains("as version 2"),
        "{output}"
    );

    let link = lines
        .iter()
        .find_map(|line| line.strip_prefix(url))
        .unwrap();
    assert_eq!(
        [(); 2].map(|()| service.client.get(link).status),
        [303, 401]
    );
    let key = std::fs::metadata(folder.path().join("herdstep-data/admin.key")).unwrap();
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&key) & 0o777, 0o600);

    // The first block builds and starts the service, as was done above.
    let output = shell(&shell_blocks("README.md")[1..].concat());
    let read = |name: &str| rows(&std::fs::read(folder.path().join(name)).unwrap());
    assert!(output.contains(r#""reliability":0."#), "{output}");
    assert!(
        difference(
            &read("values.csv"),
            &read("results/breeding-values.csv"),
            "ebv"
        ) < 1e-9
    );

    let output = shell(&shell_blocks("docs/walkthrough.md").concat());
    let calf: serde_json::Value = serde_json::from_str(output.lines().last().unwrap()).unwrap();
    assert!(
        calf["predictions"][0]["values"][0]["reliability"].as_f64() > Some(0.05),
        "{calf}"
    );
    assert_eq!(read("flock/autumn.csv").len(), 2000);

    shell(&shell_blocks("docs/imputation.md").concat());
    assert_eq!(read("imputed/imputed-animals.csv").len(), 300);

    let output = shell(&shell_blocks("docs/routines.md").concat());
    assert!(
        output.contains(r#"{"outcome":"published","version":2"#)
            && output.contains(r#""added":0,"replaced":1"#),
        "{output}"
    );
}

#[test]
fn run_gives_what_the_service_gives() {
    let farm = Farm::with_herd(&format!("{SMALL} --format bed"), &[]);
    succeeded(herdstep(
        farm.folder.path(),
        "run herd/request.json --reliabilities --deregress",
    ));

    let id = farm.evaluate(json!({}));
    farm.finish("reliabilities", &json!({"evaluation": id}));
    let proofs =
        herdstep::harness::text_of(&farm.finish("deregressions", &json!({"evaluation": id}))["id"]);
    for (owner, name, column) in [
        ("evaluations", "breeding-values", "ebv"),
        ("evaluations", "reliabilities", "pev"),
        ("deregressions", "proofs", "deregressed"),
    ] {
        let served = farm.table(&format!(
            "{owner}/{}/{name}",
            if name == "proofs" { &proofs } else { &id }
        ));
        assert!(
            difference(
                &rows(&std::fs::read(farm.path(&format!("results/{name}.csv"))).unwrap()),
                &served,
                column
            ) < 1e-9
        );
    }
}

#[test]
fn a_renumf90_set_up_runs_by_upload_and_from_the_command_line() {
    let farm = Farm::new(&[]);
    let parameters = "DATAFILE\nrecords\nTRAITS\n3\nFIELDS_PASSED TO OUTPUT\n\nWEIGHT(S)\n\n\
        RESIDUAL_VARIANCE\n1.0\nEFFECT\n2 cross alpha\nEFFECT\n1 cross alpha # the animal\n\
        RANDOM\nanimal\nFILE\nparents\n(CO)VARIANCES\n1.0\nOPTION conv_crit 1e-12\n";
    let files = [
        ("renum.par", parameters),
        ("records", "x h 3\ny h 7\nz h 0\n"),
        ("parents", "x 0 0\ny 0 0\ncalf x 0\nz 0 0\n"),
    ];

    for (name, text) in files.iter() {
        std::fs::write(farm.path(name), text).unwrap();
    }
    let upload = || farm.upload_files("/v1/renumf90", &files.map(|(name, _)| farm.path(name)));
    let accepted = upload().ok().json();
    assert!(
        farm.wait(&accepted)["state"] == "succeeded"
            && accepted["notes"].to_string().contains("conv_crit")
    );

    succeeded(herdstep(farm.folder.path(), "run renum.par"));
    let served = farm.table(&format!(
        "evaluations/{}/breeding-values",
        herdstep::harness::text_of(&accepted["id"])
    ));
    for values in [
        served,
        rows(&std::fs::read(farm.path("results/breeding-values.csv")).unwrap()),
    ] {
        // z's 0 is missing, so the mean is 5.
        let value = |animal: &str| {
            number(
                values.iter().find(|row| row["animal"] == animal).unwrap(),
                "ebv",
            )
        };
        assert!((value("x") + 1.0).abs() < 1e-9 && (value("y") - 1.0).abs() < 1e-9);
    }

    std::fs::write(
        farm.path("renum.par"),
        format!("{parameters}OPTION TauOmega 1.0 0.7\n"),
    )
    .unwrap();
    assert_eq!(refused(upload(), 422, "invalid_file")["line"], 22);
}
