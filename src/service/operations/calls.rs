//! A dataset as a file for other programs.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::Path;

use serde::Deserialize;
use tokio::runtime::Handle;
use utoipa::ToSchema;

use crate::formats::DatasetKind;
use crate::formats::csv_output::{Cell, CsvWriter};
use crate::formats::genotypes::{GenotypeFormat, blupf90, check_names, write_files, write_vcf};
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::pedigree::Herdbook;
use crate::problem::{Problem, Result};
use crate::service::Shared;
use crate::service::store::resources::Collection;
use crate::service::store::resources::role::DATA;

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CallsFormat {
    /// A line for each animal: its identifier, a blank, and a digit for each SNP, with 5 for missing.
    #[default]
    Blupf90,
    /// A zip of that, with every genotype starting in one column as BLUPF90 needs, and of its map.
    Blupf90WithMap,
    /// A zip of a bed, a bim and a fam.
    Plink,
    /// The counted allele is ALT.
    Vcf,
}

pub struct Download {
    pub file: File,
    pub name: &'static str,
    pub content_type: &'static str,
}

const TEXT: &str = "text/plain; charset=utf-8";
const ZIP: &str = "application/zip";

pub async fn download(app: &Shared, id: &str, format: CallsFormat) -> Result<Download> {
    app.store.resource(Collection::Datasets, id).await?;
    let dataset = app.dataset(id, DatasetKind::Genotypes, "id").await?;
    let shared = app.clone();
    app.heavy(move || {
        let genotypes = Handle::current().block_on(shared.genotypes(&dataset))?;
        write(genotypes, format, &shared.store.files.scratch)
    })
    .await
}

/// A pedigree or any other table, as CSV.
pub async fn download_rows(app: &Shared, id: &str, for_spreadsheet: bool) -> Result<Download> {
    let dataset = app.store.resource(Collection::Datasets, id).await?;
    let shared = app.clone();
    app.heavy(move || {
        let runtime = Handle::current();
        let table: Table = match dataset.metadata.kind {
            Some(DatasetKind::Genotypes) => {
                return Err(Problem::request("id", "genotypes are downloaded as calls"));
            }
            Some(DatasetKind::Pedigree) => {
                let book: Herdbook = runtime.block_on(shared.file(dataset.key, DATA))?;
                book.rows(true)
            }
            _ => runtime.block_on(shared.file(dataset.key, DATA))?,
        };

        let mut out = BufWriter::new(tempfile::tempfile_in(&shared.store.files.scratch)?);
        if for_spreadsheet {
            out.write_all("\u{feff}".as_bytes())?;
        }
        let mut writer = CsvWriter::new(out, for_spreadsheet);
        writer.header(&table.header)?;
        for row in 0..table.rows() {
            let cells = table
                .columns
                .iter()
                .map(|column| Cell::from(column.get(row)));
            writer.row(&Vec::from_iter(cells))?;
        }

        let mut file = writer
            .finish()?
            .into_inner()
            .map_err(|error| error.into_error())?;
        file.rewind()?;
        Ok(Download {
            file,
            name: "rows.csv",
            content_type: "text/csv; charset=utf-8",
        })
    })
    .await
}

fn write(genotypes: Genotypes, format: CallsFormat, scratch: &Path) -> Result<Download> {
    let mut out = BufWriter::new(tempfile::tempfile_in(scratch)?);
    let (name, content_type) = match format {
        CallsFormat::Blupf90 => {
            check_names(genotypes.ids.iter(), GenotypeFormat::Blupf90)?;
            blupf90::write(&genotypes, 0, &mut out)?;
            ("genotypes.txt", TEXT)
        }
        CallsFormat::Vcf => {
            check_names(
                genotypes.ids.iter().chain(genotypes.chip.names.iter()),
                GenotypeFormat::Vcf,
            )?;
            write_vcf(genotypes, &mut out)?;
            ("genotypes.vcf", TEXT)
        }
        CallsFormat::Blupf90WithMap => {
            archive(genotypes, GenotypeFormat::Blupf90, scratch, &mut out)?;
            ("genotypes.zip", ZIP)
        }
        CallsFormat::Plink => {
            archive(genotypes, GenotypeFormat::Bed, scratch, &mut out)?;
            ("genotypes.zip", ZIP)
        }
    };

    let mut file = out.into_inner().map_err(|error| error.into_error())?;
    file.rewind()?;
    Ok(Download {
        file,
        name,
        content_type,
    })
}

fn archive(
    genotypes: Genotypes,
    format: GenotypeFormat,
    scratch: &Path,
    out: impl Write + Seek,
) -> Result<()> {
    let folder = tempfile::tempdir_in(scratch)?;
    write_files(genotypes, format, folder.path(), "genotypes")?;

    let mut archive = zip::ZipWriter::new(out);
    for extension in format.extensions() {
        let name = format!("genotypes.{extension}");
        let mut file = File::open(folder.path().join(&name))?;
        let options = zip::write::SimpleFileOptions::default()
            .compression_level(Some(1))
            .large_file(file.metadata()?.len() > u64::from(u32::MAX / 2));
        archive.start_file(name, options).map_err(io::Error::from)?;
        io::copy(&mut file, &mut archive)?;
    }
    archive.finish().map_err(io::Error::from)?;
    Ok(())
}
