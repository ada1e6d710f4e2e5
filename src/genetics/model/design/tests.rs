//! Records as breeders have them.

use serde_json::{Value, json};

use super::Records;
use crate::genetics::inputs::data::Table;
use crate::genetics::testing::fixtures::{Case, number, parent_id};
use crate::problem::Result;

/// Rows are parted by semicolons, and `changes` replace fields of a model with a herd and an age.
fn read(rows: &str, changes: Value) -> Result<Records> {
    let mut table = Table::new("records", &["id", "herd", "age", "y"]);
    for row in rows.split(';') {
        table.push(&Vec::from_iter(row.split(',')));
    }
    let mut model = json!({
        "traits": ["y"],
        "fixed": [{"class": "herd"}, {"covariate": "age"}],
        "random": [{"name": "animal", "genetic": true, "column": "id"}],
    });
    for (field, value) in changes.as_object().unwrap() {
        model[field] = value.clone();
    }

    let model = serde_json::from_value(model).unwrap();
    let mut records = Records::read(&table, &model)?;
    records.add_doubts(&table, &model)?;
    Ok(records)
}

fn lines_of(records: &Records, code: &str) -> Vec<Option<u32>> {
    let warnings = records
        .warnings
        .iter()
        .filter(|warning| warning.code == code);
    warnings
        .flat_map(|warning| &warning.findings)
        .map(|finding| finding.line)
        .collect()
}

#[test]
fn incomplete_records_are_all_listed_or_all_skipped() {
    let rows = "a,h,200,1;b,,210,2;c,h,NA,3;d,h,-999.0,4;e,h,250,5;f,,,-999";
    let problem = read(rows, json!({"missing": -999})).err().unwrap();
    assert_eq!(
        Vec::from_iter(problem.faults.iter().map(|fault| fault.line.unwrap())),
        [3, 4, 5]
    );
    assert!(
        problem.detail.contains("incomplete_records")
            && problem.faults[2].detail.contains("-999.0")
    );

    let records = read(rows, json!({"missing": -999, "incomplete_records": "skip"})).unwrap();
    assert_eq!(records.y.data(), [1.0, 5.0]);
    assert_eq!(
        lines_of(&records, "incomplete_record"),
        [Some(3), Some(4), Some(5)]
    );
}

#[test]
fn a_missing_code_among_a_covariate_s_values_is_a_value() {
    for code in [0, -1] {
        let records = read(
            "a,h,-1,1;b,h,0,2;c,h,-0.9,3;d,h,1,4",
            json!({"missing": code}),
        )
        .unwrap();
        assert_eq!(records.y.rows(), 4);
    }
}

#[test]
fn absurd_numbers_and_a_trait_that_explains_itself_are_refused() {
    assert_eq!(
        read("a,h,1e300,1;b,h,2,2", json!({}))
            .err()
            .unwrap()
            .value
            .as_deref(),
        Some("1e300")
    );
    for fixed in [json!({"covariate": "Y"}), json!({"class": "y"})] {
        let problem = read("a,h,1,1;b,h,3,2", json!({"fixed": [fixed]}))
            .err()
            .unwrap();
        assert!(problem.detail.contains("the trait y itself"), "{problem}");
    }
    assert!(read("a,h,1,1;b,h,2,2", json!({})).is_err());
}

#[test]
fn similar_levels_are_named_and_can_be_merged() {
    let rows = "a,North Farm,1,9;b,NORTH FARM,2,8;c,northfarm,3,7;d,1,4,6;e,1.0,5,5;f,01,6,4;g,1 \
        11,7,3;h,11 1,8,2;i,1.10,9,1;j,1.1,9,0";
    let kept = read(rows, json!({})).unwrap();
    assert_eq!(
        lines_of(&kept, "similar_levels"),
        [Some(3), Some(4), Some(6), Some(7)]
    );
    assert_eq!(kept.fixed[0].levels, 10);

    let merged = read(rows, json!({"similar_levels": "merge"})).unwrap();
    assert_eq!(
        merged.fixed[0].terms[0].level,
        [0, 0, 0, 1, 1, 1, 2, 3, 4, 5]
    );
}

#[test]
fn repeats_and_far_covariates_are_doubted() {
    let mut rows = Vec::from_iter((0..20).map(|at| format!("a{at},h,{},1", 200 + at)));
    rows.extend(["a0,h,200,1".into(), "b,h,9999,1".into()]);
    let records = read(&rows.join(";"), json!({})).unwrap();
    assert_eq!(lines_of(&records, "identical_records"), [Some(22)]);
    assert_eq!(lines_of(&records, "covariate_outlier"), [Some(23)]);
    assert_eq!(lines_of(&records, "no_permanent_environment").len(), 1);

    let random = json!([
        {"name": "animal", "genetic": true, "column": "id"},
        {"name": "pe", "column": "id"},
    ]);
    assert_eq!(
        lines_of(
            &read(&rows.join(";"), json!({"random": random})).unwrap(),
            "no_permanent_environment"
        ),
        []
    );
}

#[test]
fn every_spelling_of_an_unknown_dam_gives_the_same_values() {
    let mpe = json!({"name": "mpe", "column": "dam", "covariance": [[0.5, 0.1], [0.1, 0.5]]});
    for groups in [0, 4] {
        let mut case = Case::random(2, 50).with_model(2).with_groups(groups);
        case.request["model"]["random"]
            .as_array_mut()
            .unwrap()
            .push(mpe.clone());
        let values = |case: &Case| case.solve(&case.study().unwrap()).unwrap().values;
        let group_code = |row: usize| {
            let animal = number(case.inputs.phenotypes.columns[0].get(row)).unwrap();
            parent_id(case.parents[animal][1])
        };

        for word in ["unknown", "*", "0.0"] {
            values(&case.with_cells("dam", |_, dam| if dam == "0" { word } else { dam }.into()))
                .assert_close(&values(&case), 1e-9);
        }
        values(&case.with_cells("dam", |row, _| group_code(row)))
            .assert_close(&values(&case), 1e-9);
    }
}
