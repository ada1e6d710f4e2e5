//! Results that were not computed by us: the beef calves of Mrode's "Linear Models for the
//! Prediction of Animal Breeding Values", to its three decimals, and Wright's series for full sibs.

use serde_json::{Value, json};

use crate::support::*;

const PEDIGREE: &str = "animal,sire,dam\n1,0,0\n2,0,0\n3,0,0\n4,1,0\n5,3,2\n6,1,2\n7,4,5\n8,3,6\n";

/// Gains before and after weaning, in kg.
const RECORDS: &str = "\
animal,sex,wwg,pwg
4,male,4.5,6.8
5,female,2.9,5.0
6,female,3.9,6.8
7,male,3.5,6.0
8,male,5.0,7.5
";

struct Evaluated(tempfile::TempDir);

impl Evaluated {
    fn new(pedigree: &str, traits: &[&str], genetic: Value, residual: Value) -> Self {
        let animal =
            json!({"name": "animal", "genetic": true, "column": "animal", "covariance": genetic});
        let model = json!({
            "traits": traits,
            "fixed": [{"class": "sex"}],
            "random": [animal],
            "residual": residual,
        });
        let request =
            json!({"pedigree": "pedigree.csv", "phenotypes": "records.csv", "model": model});

        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("pedigree.csv"), pedigree).unwrap();
        std::fs::write(folder.path().join("records.csv"), RECORDS).unwrap();
        std::fs::write(folder.path().join("request.json"), request.to_string()).unwrap();
        succeeded(herdstep(folder.path(), "run request.json --reliabilities"));
        Self(folder)
    }

    fn table(&self, name: &str) -> Vec<Row> {
        rows(&std::fs::read(self.0.path().join(format!("results/{name}.csv"))).unwrap())
    }

    /// `expected` is for the animals 1, 2 and so on.
    #[track_caller]
    fn assert_column(&self, table: &str, trait_name: &str, column: &str, expected: &[f64]) {
        let table = self.table(table);
        for (animal, expected) in (1..).zip(expected) {
            let is_wanted =
                |row: &&Row| row["animal"] == animal.to_string() && row["trait"] == trait_name;
            let found = number(table.iter().find(is_wanted).unwrap(), column);
            assert!(
                (found - expected).abs() < 1e-3,
                "{column} of {animal}: {found}"
            );
        }
    }
}

#[test]
fn the_animal_model_gives_mrode_s_solutions_and_reliabilities() {
    let evaluated = Evaluated::new(PEDIGREE, &["wwg"], json!([[20]]), json!([[40]]));

    let values = [0.098, -0.019, -0.041, -0.009, -0.186, 0.177, -0.249, 0.183];
    evaluated.assert_column("breeding-values", "wwg", "ebv", &values);
    let reliabilities = [0.058, 0.016, 0.088, 0.144, 0.144, 0.116, 0.116, 0.156];
    evaluated.assert_column("reliabilities", "wwg", "reliability", &reliabilities);

    let solutions = evaluated.table("solutions");
    for (sex, expected) in [("male", 4.358), ("female", 3.404)] {
        let row = solutions.iter().find(|row| row["level"] == sex).unwrap();
        assert!((number(row, "solution") - expected).abs() < 1e-3, "{sex}");
    }
}

#[test]
fn two_traits_give_mrode_s_multivariate_solutions() {
    let genetic = json!([[20, 18], [18, 40]]);
    let residual = json!([[40, 11], [11, 30]]);
    let evaluated = Evaluated::new(PEDIGREE, &["wwg", "pwg"], genetic, residual);

    let before = [0.151, -0.015, -0.078, -0.010, -0.270, 0.276, -0.316, 0.244];
    evaluated.assert_column("breeding-values", "wwg", "ebv", &before);
    let after = [0.280, -0.008, -0.170, -0.013, -0.478, 0.517, -0.479, 0.392];
    evaluated.assert_column("breeding-values", "pwg", "ebv", &after);
}

#[test]
fn full_sibs_mated_in_every_generation_follow_wright_s_series() {
    let mut pedigree = "animal,sire,dam\n1,0,0\n2,0,0\n".to_string();
    for animal in 3..=12 {
        let sire = (animal - 1) / 2 * 2 - 1;
        pedigree += &format!("{animal},{sire},{}\n", sire + 1);
    }
    let evaluated = Evaluated::new(&pedigree, &["wwg"], json!([[20]]), json!([[40]]));

    let by_generation = [0.0, 0.0, 0.25, 0.375, 0.5, 0.594];
    let inbreeding = by_generation.map(|coefficient| [coefficient; 2]);
    evaluated.assert_column(
        "breeding-values",
        "wwg",
        "inbreeding",
        inbreeding.as_flattened(),
    );
}
