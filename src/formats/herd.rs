//! A simulated herd as a folder of files, ready to upload or to run.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use serde_json::json;

use super::csv_output::{CsvWriter, write_table};
use super::genotypes::{blupf90, plink};
use crate::genetics::inputs::request::EvaluationRequest;
use crate::genetics::simulation::Herd;
use crate::problem::Result;

pub const MAP: &str = "genotypes.map";
/// A request for a prediction, with the youngest animal's genotype and parents under a new name.
pub const CALF: &str = "calf.json";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum GenotypeFormat {
    /// genotypes.txt and genotypes.map
    Blupf90,
    /// genotypes.bed, .bim and .fam
    Bed,
}

/// Returns the request that it also writes as request.json, with file names for datasets.
pub fn write(herd: Herd, folder: &Path, format: GenotypeFormat) -> Result<EvaluationRequest> {
    fs::create_dir_all(folder)?;
    let Herd {
        pedigree,
        phenotypes,
        genotypes,
        true_values,
        mut request,
    } = herd;

    let create = |name: &str| File::create(folder.join(name)).map(BufWriter::new);
    write_table(&pedigree, create(&pedigree.file)?)?;
    write_table(&phenotypes, create(&phenotypes.file)?)?;
    let mut truth = CsvWriter::new(create("true-values.csv")?, false);
    truth.header(&["animal", "trait", "true_value"])?;
    for (row, id) in pedigree.columns[0].iter().enumerate() {
        for (name, &value) in request.model.traits.iter().zip(true_values.row(row)) {
            truth.row(&[id.into(), name.as_str().into(), value.into()])?;
        }
    }

    truth.finish()?.flush()?;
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
        let names = if format == GenotypeFormat::Bed {
            &["genotypes.bed", "genotypes.bim", "genotypes.fam"][..]
        } else {
            &["genotypes.txt", MAP]
        };
        let mut files = names
            .iter()
            .map(|name| create(name))
            .collect::<std::io::Result<Vec<_>>>()?;

        match &mut files[..] {
            [bed, bim, fam] => plink::write_bed(genotypes, [bed, bim, fam])?,
            files => blupf90::write(&genotypes, &mut files[0])
                .and_then(|()| blupf90::write_map(&genotypes.chip, &mut files[1]))?,
        }
        for entry in files.iter_mut() {
            Write::flush(entry)?;
        }
        request.genotypes = vec![names[0].into()];
    }

    fs::write(
        folder.join("request.json"),
        format!(
            "{:#}\n",
            json!({
                "pedigree": request.pedigree,
                "phenotypes": request.phenotypes,
                "genotypes": request.genotypes,
                "model": request.model,
            })
        ),
    )?;
    Ok(request)
}
