//! Updating datasets.

use serde_json::{Value, json};

use crate::support::*;
use herdstep::harness::text_of;

fn update(farm: &Farm, dataset: &Value, query: &str, parts: &[Part]) -> herdstep::harness::Answer {
    post_form(
        farm,
        &format!("/v1/datasets/{}/updates?{query}", text_of(dataset)),
        &[],
        parts,
    )
}

fn rows_of(farm: &Farm, dataset: &Value) -> String {
    farm.get(&format!("/v1/datasets/{}/rows", text_of(&dataset["id"])))
        .ok()
        .text()
}

#[test]
fn a_month_s_files_are_read_as_the_dataset_s_were_and_every_change_is_listed() {
    let farm = Farm::new(&[]);
    let pedigree = "Nr;Mutter;Stier;Geburtsdatum;Name\n1;X;X;25.01.2010;Ågot\n2;X;X;26.01.2010;\n3;1;2;27.01.2013;Bo\n";
    let path = "/v1/datasets?kind=pedigree&animal_column=Nr&sire_column=Stier&unknown_codes=X";
    let mut dataset = farm.send("POST", path, &[], pedigree).ok().json();
    for calf in ["4", "5"] {
        let month = format!("Stier,Nr,Mutter,Geburtsdatum\nX,{calf},1.0,03.04.2015\n");
        dataset = update(&farm, &dataset["id"], "", &[("file", "m.csv", &month)])
            .ok()
            .json();
    }
    let parts = [
        ("file", "m.csv", "Nr,Stier\n3,9\n"),
        ("remove", "gone.txt", "4\n77\n"),
    ];
    let dataset = update(&farm, &dataset["id"], "", &parts).ok().json();
    assert_eq!(
        rows_of(&farm, &dataset),
        "animal,sire,dam,sex,birth_date,Name\n1,X,X,female,2010-01-25,Ågot\n2,X,X,,2010-01-26,\n\
         3,9,1,,2013-01-27,Bo\n5,X,1,,2015-04-03,\n"
    );
    assert_eq!(dataset["report"]["pedigree"]["animals"], 5);
    assert!(texts(&dataset["report"]["warnings"], "code").contains(&"nothing_to_remove".into()));
    let changes = farm
        .get(&format!(
            "/v1/datasets/{}/changes?format=csv",
            text_of(&dataset["id"])
        ))
        .text();
    assert!(
        changes.starts_with(
            "item,change,line,heading,old,new\n3,replaced,2,sire,2,9\n4,removed,1,animal,4,\n"
        ),
        "{changes}"
    );

    let records = farm
        .upload(
            "phenotypes",
            "cow,day,milk\nA1,1,20.5\nA1,2,21.5\nB2,1,30.5\n",
        )
        .ok()
        .json();
    let month = [
        ("file", "m.csv", "milk;cow;day\n22,5;A1;2\n31,5;B2;2\n"),
        ("remove", "gone.csv", "A1,1\n"),
    ];
    assert_eq!(
        refused(
            update(&farm, &records["id"], "", &month),
            422,
            "invalid_request"
        )["path"],
        "key"
    );
    let updated = update(&farm, &records["id"], "key=cow&key=day", &month)
        .ok()
        .json();
    let path = format!("/v1/datasets/{}/updates", text_of(&updated["id"]));
    let updated = farm.send("POST", &path, &[], "C3 1 5.5\n").ok().json();
    assert_eq!(
        rows_of(&farm, &updated),
        "cow,day,milk\nA1,2,22.5\nB2,1,30.5\nB2,2,31.5\nC3,1,5.5\n"
    );
    assert_eq!(rows_of(&farm, &records).lines().count(), 4);
}

#[test]
fn updated_genotypes_share_their_files_and_serve_as_any_others() {
    let farm = Farm::with_herd("--animals 1500 --genotyped 1200 --snps 400", &[]);
    let calls = farm.herd_file("genotypes.txt");
    let lines = Vec::from_iter(calls.lines());
    let whole = farm.evaluate(json!({}));
    let stored_bytes = || {
        let folder = farm.path("data/files");
        let sizes = stored_files(&folder)
            .into_iter()
            .map(|name| folder.join(name).metadata().unwrap().len());
        sizes.sum::<u64>()
    };

    let first = farm
        .upload("genotypes", &lines[..1080].join("\n"))
        .ok()
        .json();
    let mut dataset = first.clone();
    let before = stored_bytes();
    for month in 1..=12 {
        // The lab sends all that it has, every month.
        let text = lines[..1080 + 10 * month].join("\n");
        dataset = update(&farm, &dataset["id"], "", &[("file", "lab.txt", &text)])
            .ok()
            .json();
        assert_eq!(dataset["update"]["added"], 10);
    }
    let added = stored_bytes() - before;
    // A month's ten samples take one strip of two blocks, where all that was sent would take five.
    assert!(added < 12 * (2 * 16_384 + 8000), "{added}");

    farm.send(
        "DELETE",
        &format!("/v1/datasets/{}", text_of(&first["id"])),
        &[],
        (),
    )
    .ok();
    let download = |id: &Value| {
        farm.get(&format!("/v1/datasets/{}/calls", text_of(id)))
            .ok()
            .text()
    };
    assert_eq!(
        download(&dataset["id"]),
        download(&farm.request["genotypes"][0])
    );
    let monthly = farm.evaluate(json!({"genotypes": [dataset["id"]]}));
    let [a, b] =
        [&whole, &monthly].map(|id| farm.table(&format!("evaluations/{id}/breeding-values")));
    assert!(difference(&a, &b, "ebv") < 1e-6);
    let predictions = farm.json(
        "POST",
        &format!("/v1/evaluations/{monthly}/predictions"),
        &json!({"dataset": dataset["id"]}),
    );
    assert_eq!(items(&predictions.ok().json()["predictions"]).len(), 1200);

    // A batch that counts the other allele is still found out.
    let turned = lines[150..].join("\n").replace("A0", "B0");
    let turned = String::from_iter(turned.lines().map(|line| {
        let calls = line[8..]
            .replace('0', "x")
            .replace('2', "0")
            .replace('x', "2");
        format!("{}{calls}\n", &line[..8])
    }));
    refused(
        update(&farm, &dataset["id"], "", &[("file", "lab.txt", &turned)]),
        422,
        "invalid_data",
    );
}
