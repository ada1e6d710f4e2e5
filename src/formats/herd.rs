//! A simulated herd as a folder of files, ready to upload or to run.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use serde_json::json;

use super::csv_output::{CsvWriter, write_table};
use super::genotypes::{GenotypeFormat, blupf90, write_files};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::request::{EvaluationRequest, INDEX, Model};
use crate::genetics::simulation::Herd;
use crate::numerics::matrix::Matrix;
use crate::numerics::vector::dot;
use crate::problem::Result;

/// A request for a prediction, with the youngest animal's genotype and parents under a new name.
pub const CALF: &str = "calf.json";

/// Returns the request that it also writes as request.json, with file names for datasets.
pub fn write(herd: Herd, folder: &Path, format: GenotypeFormat) -> Result<EvaluationRequest> {
    fs::create_dir_all(folder)?;
    let Herd {
        pedigree,
        phenotypes,
        genotypes,
        sparse,
        true_values,
        mut request,
    } = herd;

    let create = |name: &str| File::create(folder.join(name)).map(BufWriter::new);
    write_table(&pedigree, create(&pedigree.file)?)?;
    write_table(&phenotypes, create(&phenotypes.file)?)?;
    write_true_values(
        &pedigree,
        &true_values,
        &request.model,
        create("true-values.csv")?,
    )?;

    request.genotypes.clear();
    if let Some(genotypes) = genotypes {
        let youngest = genotypes.ids.len() - 1;
        let row = pedigree.columns[0]
            .iter()
            .position(|id| id == genotypes.ids.get(youngest))
            .unwrap_or_default();
        let [sire, dam] = [1, 2].map(|column| pedigree.columns[column].get(row));
        let calf = json!({
            "animals": [{
                "id": "calf",
                "sire": sire,
                "dam": dam,
                "genotype": blupf90::digits(&genotypes.calls.row(youngest)),
            }],
        });

        fs::write(folder.join(CALF), format!("{calf}\n"))?;
        let sparse = sparse.map(|batch| ("sparse", batch.genotypes));
        for (stem, batch) in [("genotypes", genotypes)].into_iter().chain(sparse) {
            write_files(batch, format, folder, stem)?;
            request
                .genotypes
                .push(format!("{stem}.{}", format.extensions()[0]));
        }
    }

    let mut written = json!({
        "pedigree": request.pedigree,
        "phenotypes": request.phenotypes,
        "genotypes": request.genotypes,
        "model": request.model,
    });
    if request.impute {
        written["impute"] = true.into();
    }
    fs::write(folder.join("request.json"), format!("{written:#}\n"))?;
    Ok(request)
}

/// With each value's term, where the model has more than the usual one.
fn write_true_values(
    pedigree: &Table,
    values: &Matrix,
    model: &Model,
    out: impl Write,
) -> Result<()> {
    let terms = model.genetic().all_terms();
    let traits = model.traits.len();
    let places = model.covariance_places(model.genetic());
    let columns = if terms.len() > 1 { 4 } else { 3 };
    let on_places = |weights: Vec<f64>| Vec::from_iter(places.iter().map(|&place| weights[place]));
    let indexes = Vec::from_iter(
        model
            .indexes
            .iter()
            .map(|index| on_places(index.weights(model))),
    );

    let mut writer = CsvWriter::new(out, false);
    writer.header(&["animal", "trait", "true_value", "term"][..columns])?;
    for (row, id) in pedigree.columns[0].iter().enumerate() {
        let mut write = |name: &str, value: f64, term: &str| {
            writer.row(&[id.into(), name.into(), value.into(), term.into()][..columns])
        };
        for (place, &value) in places.iter().zip(values.row(row)) {
            write(
                &model.traits[place % traits],
                value,
                &terms[place / traits].name,
            )?;
        }
        for (index, weights) in model.indexes.iter().zip(&indexes) {
            write(&index.name, dot(weights, values.row(row)), INDEX)?;
        }
    }

    Ok(writer.finish()?.flush()?)
}
