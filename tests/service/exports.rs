//! Exports, read back by column position.

use std::collections::BTreeMap;
use std::io::Read;

use serde_json::{Value, json};
use sha2::Digest;

use crate::support::*;
use herdstep::harness::{Answer, text_of};

/// Positions start at 1, as on the formats' pages.
fn field(line: &str, position: usize, width: usize) -> &str {
    line[position - 1..][..width].trim()
}

fn unzip(bytes: Vec<u8>) -> BTreeMap<String, String> {
    let mut archive = zip::ZipArchive::new(std::io::Cursor::new(bytes)).unwrap();
    let mut read = |at: usize| {
        let mut entry = archive.by_index(at).ok()?;
        let mut text = String::new();
        entry.read_to_string(&mut text).unwrap();
        Some((String::from_utf8_lossy(entry.name_raw()).into(), text))
    };
    (0..).map_while(&mut read).collect()
}

fn settings() -> Value {
    json!({
        "breed": "HOL", "population": "NLD", "base_code": "H20CB25",
        "traits": {"trait1": {"code": "mil"}, "trait2": {"code": "scs", "merit": "T-"}},
        "identifiers": {"rule": {"breed": "HOL", "country": "528", "strip_prefix": "A"}},
        "publication": {"min_daughters": 5},
    })
}

fn row_of<'a>(table: &'a [Row], line: &str) -> &'a Row {
    let animal = format!("A{}", field(line, 29, 7));
    let name = if field(line, 13, 3) == "mil" {
        "trait1"
    } else {
        "trait2"
    };
    table
        .iter()
        .find(|row| row["animal"] == animal && row["trait"] == name)
        .unwrap()
}

#[test]
fn interbull_files_have_every_field_in_its_place() {
    let farm = Farm::new(&[]);
    let id = farm.evaluate(json!({}));
    let export =
        |request: Value| farm.json("POST", &format!("/v1/evaluations/{id}/exports"), &request);
    refused(
        export(json!({"files": ["300"], "settings": settings()})),
        409,
        "not_ready",
    );

    farm.finish("reliabilities", &json!({"evaluation": id}));
    farm.json("PUT", "/v1/export-profiles/dairy", &settings())
        .ok();
    let files = unzip(
        export(json!({
            "files": ["200", "300", "301", "700", "701"],
            "profile": "dairy",
            "date": "2026-04-07",
        }))
        .ok()
        .bytes,
    );

    for (sum, name) in files["SHA256SUMS"]
        .lines()
        .map(|line| line.split_once("  ").unwrap())
    {
        assert_eq!(sum, hex::encode(sha2::Sha256::digest(&files[name])));
    }

    let lines = |number: &str| files[&format!("file{number}_NLDHOL")].lines();
    let [values, known] = ["breeding-values", "reliabilities"]
        .map(|name| farm.table(&format!("evaluations/{id}/{name}")));
    assert!(
        files.len() == 6
            && lines("300").count() > 20
            && lines("700").count() > lines("300").count()
    );

    for (number, line) in ["300", "700"]
        .into_iter()
        .flat_map(|number| lines(number).map(move |line| (number, line)))
    {
        let value = row_of(&values, line);
        let known = row_of(&known, line);
        let read = |at, width| field(line, at, width).parse::<f64>().unwrap();
        assert_eq!(
            [
                field(line, 1, 3),
                field(line, 5, 3),
                field(line, 9, 3),
                field(line, 17, 12)
            ],
            [number, "HOL", "NLD", "HOL528M00000"]
        );

        let share = if value["trait"] == "trait2" { 0.5 } else { 1.0 };
        let daughters = self::number(known, "daughters");
        assert!(
            (read(76, 10) - share * self::number(value, "ebv")).abs() < 1e-6,
            "{line}"
        );
        assert!(
            (read(69, 7) - 100.0 * self::number(known, "reliability")).abs() < 2e-4,
            "{line}"
        );

        assert_eq!(
            [read(44, 8), read(52, 8), read(60, 8)],
            [
                daughters,
                self::number(known, "herds"),
                self::number(known, "edc").round()
            ]
        );

        assert_eq!(
            [field(line, 37, 2), field(line, 42, 2)],
            [if daughters == 0.0 { "13" } else { "00" }, "00"]
        );
        assert_eq!(field(line, 40, 1), if daughters >= 5.0 { "Y" } else { "N" });
        assert!(lines("200").any(|entry| field(entry, 5, 19) == field(line, 17, 19)));
    }

    for line in lines("200") {
        let animal = values
            .iter()
            .find(|row| row["animal"][1..] == *field(line, 17, 7))
            .unwrap();
        for (position, role, sex) in [(25, "sire", 'M'), (45, "dam", 'F')] {
            let parent = animal[role]
                .get(1..)
                .map_or("U".repeat(19), |number| format!("HOL528{sex}00000{number}"));
            assert_eq!(field(line, position, 19), parent);
        }

        assert_eq!(
            [
                field(line, 65, 8),
                field(line, 117, 19),
                field(line, 137, 3)
            ],
            [
                &animal["birth_date"].replace('-', ""),
                field(line, 5, 19),
                "NLD"
            ]
        );
    }

    for number in ["301", "701"] {
        let places = [(1, 3), (13, 3), (17, 8), (26, 8), (35, 7), (43, 2), (46, 1)];
        let line = lines(number).nth(1).unwrap();
        assert_eq!(
            places.map(|(at, width)| field(line, at, width)),
            [number, "scs", "20260407", "0.300000", "H20CB25", "T-", "Y"]
        );
    }

    let sires =
        text_of(&farm.finish("deregressions", &json!({"evaluation": id, "for": "sires"}))["id"]);
    let proofs = farm.table(&format!("deregressions/{sires}/proofs"));
    let file = export(json!({"files": ["300"], "profile": "dairy", "deregression": sires})).ok();
    assert!(
        file.header("content-disposition")
            .contains("file300Df_NLDHOL")
            && file.text().lines().count() > 20
    );

    for line in file
        .text()
        .lines()
        .filter(|line| field(line, 13, 3) == "mil")
    {
        assert!(
            (field(line, 76, 10).parse::<f64>().unwrap()
                - number(row_of(&proofs, line), "deregressed"))
            .abs()
                < 1e-5
        );
    }

    let mut nameless = settings();
    nameless["identifiers"] = json!({});
    assert!(
        items(
            &refused(
                export(json!({"files": ["300"], "settings": nameless})),
                422,
                "invalid_data"
            )["animals"]
        )
        .len()
            > 10
    );
}

#[test]
fn a_release_exports_as_icar_and_csv_on_its_base() {
    let farm = Farm::new(&[]);
    farm.publish(
        "r",
        json!({"evaluation": farm.evaluate(json!({})), "base": {"animals": ["A0000300"]}}),
    );

    let values = farm.table("releases/r/breeding-values");
    let export = |file| {
        farm.json("POST", "/v1/releases/r/exports", &json!({"files": [file]}))
            .ok()
    };
    assert!(difference(&rows(&export("csv").bytes), &values, "ebv") < 1e-12);

    let icar = export("icar").json();
    assert_eq!(icar["view"]["totalItems"], 600);
    for (member, rows) in items(&icar["member"]).iter().zip(values.chunks(2)) {
        assert_eq!(member["animal"]["id"], rows[1]["animal"]);
        assert!(
            (member["breedingValues"][1]["value"].as_f64().unwrap() - number(&rows[1], "ebv"))
                .abs()
                < 1e-12
        );
        assert_eq!(
            member["breedingValues"][1]["calculationType"] == "GenomicBreedingValue",
            rows[1]["genotyped"] == "true"
        );
    }
}

fn warning_codes(answer: &Answer) -> Vec<&str> {
    let headers = answer.headers.get_all("herdstep-warning").iter();
    headers
        .map(|header| header.to_str().unwrap().split(':').next().unwrap())
        .collect()
}

#[test]
fn herds_are_counted_in_any_column_and_doubts_come_as_headers() {
    let farm = Farm::new(&[]);
    let records = std::fs::read_to_string(farm.path("herd/phenotypes.csv")).unwrap();
    let with_owner =
        |(at, line): (usize, &str)| format!("{line},{}\n", if at == 0 { "owner" } else { "Smith" });
    let records: String = records.lines().enumerate().map(with_owner).collect();
    let id =
        farm.evaluate(json!({"phenotypes": farm.upload("phenotypes", &records).ok().json()["id"]}));
    let export = |file: &str, settings: Value| {
        farm.json(
            "POST",
            &format!("/v1/evaluations/{id}/exports"),
            &json!({"files": [file], "settings": settings}),
        )
        .ok()
    };

    let unnamed = farm.finish("reliabilities", &json!({"evaluation": id}));
    assert_eq!(unnamed["warnings"][0]["code"], "herd_not_named");
    assert_eq!(
        warning_codes(&export("300", settings())),
        ["genomic_values_in_300", "herd_not_named", "code_not_listed"]
    );
    refused(
        farm.json(
            "POST",
            "/v1/reliabilities",
            &json!({"evaluation": id, "herd": "farmer"}),
        ),
        422,
        "invalid_request",
    );

    farm.finish("reliabilities", &json!({"evaluation": id, "herd": "owner"}));
    let mut listed = settings();
    listed["identifiers"]["rule"] = json!({"breed": "HOL", "country": "NLD", "strip_prefix": ""});
    listed["publication"] = json!({"min_herds": 2});
    let file = export("700", listed);
    assert_eq!(warning_codes(&file), [""; 0]);
    assert!(
        file.text()
            .lines()
            .all(|line| matches!(field(line, 52, 8), "0" | "1") && field(line, 40, 1) == "N")
    );
}

#[test]
fn file_200_has_all_ancestors_and_a_spreadsheet_is_guarded() {
    let farm = Farm::new(&[]);
    let pedigree =
        "id,sire,dam,sex\n=1+1,0,0,M\n007,=1+1,0,M\na-b/c,007,0,M\nx,a-b/c,0,F\ny,a-b/c,0,F\n";
    let animal = json!({"name": "animal", "genetic": true, "column": "id", "covariance": [[1]]});
    let id = farm.evaluate(json!({
        "pedigree": farm.upload("pedigree", pedigree).ok().json()["id"],
        "phenotypes": farm.upload("phenotypes", "id,y\nx,1\ny,2\n").ok().json()["id"],
        "genotypes": [],
        "model": {"traits": ["y"], "random": [animal], "residual": [[2]], "pedigree_depth": 2},
    }));
    let export = |request: Value| {
        farm.json("POST", &format!("/v1/evaluations/{id}/exports"), &request)
            .ok()
            .text()
    };

    let rule = json!({"rule": {"breed": "HOL", "country": "NLD"}});
    let settings =
        json!({"breed": "HOL", "population": "NLD", "animals": "all", "identifiers": rule});
    let file = export(json!({"files": ["200"], "settings": settings}));
    let animals = Vec::from_iter(file.lines().map(|line| field(line, 5, 19)));
    assert_eq!(
        animals[..3],
        [
            "HOLNLDM00000000=1+1",
            "HOLNLDM000000000007",
            "HOLNLDM0000000a-b/c"
        ]
    );

    assert!(export(json!({"files": ["csv"]})).contains("\n007,"));
    assert!(export(json!({"files": ["spreadsheet"]})).contains("\n'007,"));
}

#[test]
fn proofs_of_uploaded_values_keep_their_own_base() {
    let farm = Farm::new(&[]);
    let id = farm.evaluate(json!({}));
    let base = json!({"animals": ["A0000300"]});
    farm.publish("r", json!({"evaluation": id, "base": base}));
    let published = farm.get("/v1/releases/r/breeding-values?format=csv").text();
    let values = &farm.upload("values", &published).ok().json()["id"];
    let deregression = text_of(
        &farm.finish(
            "deregressions",
            &json!({"evaluation": id, "values": values}),
        )["id"],
    );

    let mut proofs = farm.table(&format!("deregressions/{deregression}/proofs"));
    proofs.sort_by_key(|row| row["animal"].clone());
    for settings in [json!({}), json!({"base": base})] {
        let request = json!({"files": ["csv"], "deregression": deregression, "settings": settings});
        let mut exported = rows(
            &farm
                .json("POST", "/v1/releases/r/exports", &request)
                .ok()
                .bytes,
        );
        exported.sort_by_key(|row| row["animal"].clone());
        assert!(difference(&exported, &proofs, "deregressed") < 1e-12);
    }
}
