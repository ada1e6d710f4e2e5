//! A simulated herd with a dairy's traits, names and two chips, as files.

use std::fs::{self, File};
use std::path::Path;

use serde_json::{Value, json};

use crate::formats::csv_output::write_table;
use crate::formats::genotypes::{GenotypeFormat, write_files};
use crate::formats::herd;
use crate::genetics::inputs::data::{Table, Texts};
use crate::genetics::inputs::request::{EvaluationRequest, Index, IndexPart};
use crate::genetics::simulation::{Herd, Simulation};
use crate::problem::Result;

pub const NEXT_MONTH: &str = "next-month";
const NEXT_CALVES: usize = 40;
const NEXT_RECORDS: usize = 40;

struct DairyTrait {
    name: &'static str,
    mean: f64,
    /// Of a record within its herd.
    sd: f64,
    /// In the index, for each unit.
    worth: f64,
    decimals: usize,
}

const TRAITS: [DairyTrait; 3] = [
    DairyTrait {
        name: "milk",
        mean: 8500.0,
        sd: 900.0,
        worth: 0.1,
        decimals: 0,
    },
    DairyTrait {
        name: "fat",
        mean: 350.0,
        sd: 36.0,
        worth: 5.0,
        decimals: 1,
    },
    DairyTrait {
        name: "scs",
        mean: 3.5,
        sd: 0.4,
        worth: -150.0,
        decimals: 2,
    },
];
pub const INDEX_NAME: &str = "merit";

const FARMS: &str = "Ashgrove Birchwood Clover Dunmoor Elmside Fernhill Glenview Heather Ivybank \
    Juniper Kestrel Larkfield Meadow Northfold Oakridge Pinecroft Quarry Riverside Stonebridge";
const BULLS: &str = "Atlas Banner Comet Duke Ember Falcon Granite Harbor Iron Jet Knight Lantern \
    Major Noble Onyx Pilot Quartz Ranger Summit Thunder Union Valiant Winter";
const COWS: &str = "Amber Blossom Cinnamon Daisy Echo Fern Ginger Honey Iris Jewel Kiwi Lilac \
    Marigold Nutmeg Opal Poppy Quince Rosebud Saffron Tulip Umber Violet Willow";

/// The settings of the demo's routine.
pub fn routine(request: &EvaluationRequest) -> Value {
    let relative = json!({"mean": 100, "sd": 12});
    json!({
        "request": request,
        "record_key": ["animal", "year"],
        "release": {
            "name": super::NAME,
            "base": {"born_from": 2020, "born_to": 2020, "sex": "female"},
            "cohort": {"born_from": 2022},
            "traits": [
                {"trait": "milk", "label": "Milk", "unit": "kg", "decimals": 0},
                {"trait": "fat", "label": "Fat", "unit": "kg", "decimals": 1},
                {
                    "trait": "scs",
                    "label": "Cell count",
                    "decimals": 0,
                    "lower_is_better": true,
                    "scale": relative,
                },
                {"trait": INDEX_NAME, "label": "Total merit", "decimals": 0, "scale": relative},
            ],
        },
        "gates": {
            "min_correlation": 0.97,
            "max_trend_change": 0.02,
            "max_proven_sire_change": 0.75,
            "max_animal_fall": 0.01,
            "max_record_fall": 0.01,
            "max_new_parent_conflicts": 5,
        },
    })
}

fn add_names(pedigree: &mut Table) {
    let [farms, bulls, cows] = [FARMS, BULLS, COWS].map(|words| Vec::from_iter(words.split(' ')));
    let name = |(row, sex): (usize, &str)| {
        let names = if sex == "M" { &bulls } else { &cows };
        let number = 1 + row / (farms.len() * names.len());
        format!(
            "{} {} {number}",
            farms[row % farms.len()],
            names[row % names.len()]
        )
    };
    let sexes = pedigree.find("sex").map(|at| &pedigree.columns[at]);
    let names: Texts = sexes
        .into_iter()
        .flat_map(Texts::iter)
        .enumerate()
        .map(name)
        .collect();
    pedigree.header.push("name".into());
    pedigree.columns.push(names);
}

/// The simulation's traits have a variance of 1.
fn put_in_dairy_units(herd: &mut Herd) -> Result<()> {
    let model = &mut herd.request.model;
    let records = &mut herd.phenotypes;
    for (name, dairy) in model.traits.iter_mut().zip(&TRAITS) {
        let at = records.column(name, "model.traits")?;
        let mut cells = Texts::default();
        for row in 0..records.rows() {
            let value = records
                .number(row, at)?
                .map(|value| dairy.mean + dairy.sd * value);
            cells.push(&value.map_or("NA".into(), |value| format!("{value:.*}", dairy.decimals)));
        }
        records.columns[at] = cells;
        records.header[at] = dairy.name.into();
        *name = dairy.name.into();
    }

    for covariance in model.covariances_mut() {
        for (row, one) in covariance.iter_mut().zip(&TRAITS) {
            for (entry, other) in row.iter_mut().zip(&TRAITS) {
                *entry *= one.sd * other.sd;
            }
        }
    }
    for animal in 0..herd.true_values.rows() {
        for (value, dairy) in herd.true_values.row_mut(animal).iter_mut().zip(&TRAITS) {
            *value *= dairy.sd;
        }
    }

    let part = |dairy: &DairyTrait| IndexPart {
        trait_name: dairy.name.into(),
        term: "direct".into(),
        weight: dairy.worth,
        from: None,
        to: None,
    };
    model.indexes.push(Index {
        name: INDEX_NAME.into(),
        parts: TRAITS.iter().map(part).collect(),
    });
    Ok(())
}

/// Takes the last rows off a table.
fn split_off(table: &mut Table, count: usize) -> Table {
    let first = table.rows() - count;
    let mut last = table.clone();
    last.retain_rows(|row| row >= first);
    table.retain_rows(|row| row < first);
    last
}

/// Moves the youngest calves, with their samples, and the latest records to files of their own.
fn write_next_month(herd: &mut Herd, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    let calves = split_off(&mut herd.pedigree, NEXT_CALVES);
    write_table(&calves, File::create(folder.join("new-calves.csv"))?)?;
    let records = split_off(&mut herd.phenotypes, NEXT_RECORDS);
    write_table(&records, File::create(folder.join("lactations.csv"))?)?;

    if let Some(batch) = &mut herd.sparse {
        let sparse = &mut batch.genotypes;
        let is_new = |&row: &u32| {
            calves.columns[0]
                .iter()
                .any(|id| id == sparse.ids.get(row as usize))
        };
        let (new, earlier): (Vec<u32>, Vec<u32>) = (0..sparse.ids.len() as u32).partition(is_new);
        let snps = Vec::from_iter(0..sparse.chip.len() as u32);
        write_files(
            sparse.clone().retain(&new, &snps),
            GenotypeFormat::Blupf90,
            folder,
            "lab",
        )?;
        *sparse = sparse.clone().retain(&earlier, &snps);
    }
    Ok(())
}

/// Returns the request, with file names for datasets.
pub fn write(folder: &Path) -> Result<EvaluationRequest> {
    let simulation = Simulation {
        traits: TRAITS.len(),
        sparse: 300,
        sparse_snps: Some(1500),
        ..Simulation::default()
    };
    let mut herd = simulation.run()?;
    add_names(&mut herd.pedigree);
    put_in_dairy_units(&mut herd)?;
    write_next_month(&mut herd, &folder.join(NEXT_MONTH))?;
    herd::write(herd, folder, GenotypeFormat::Blupf90)
}
