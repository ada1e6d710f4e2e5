//! What one request for an export gives: a single file, or a zip of several with their checksums.

use std::io::{self, BufWriter, Seek, Write};

use sha2::{Digest, Sha256};

use super::codes::CodesSeen;
use super::interbull::{self, Pedigree};
use super::{Export, ExportFile, csv, icar};
use crate::genetics::inputs::request::name_of;
use crate::problem::Result;
use crate::warning::Warning;

/// Interbull takes no longer pedigree file.
pub const MOST_PEDIGREE_LINES: usize = 1_000_000;

pub struct Written {
    pub name: String,
    pub content_type: &'static str,
    pub warnings: Vec<Warning>,
}

/// One file of the result. File 200 may be several.
struct Part<'a> {
    name: String,
    file: ExportFile,
    pedigree_nodes: &'a [usize],
}

struct Packer<'a> {
    export: &'a Export<'a>,
    pedigree: Option<&'a Pedigree<'a>>,
    seen: CodesSeen,
}

struct Summed<W> {
    out: W,
    sum: Sha256,
}

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.out.write(bytes)?;
        self.sum.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl ExportFile {
    pub fn is_for_interbull(self) -> bool {
        !matches!(self, Self::Icar | Self::Csv | Self::Spreadsheet)
    }

    fn content_type(self) -> &'static str {
        match self {
            Self::Icar => "application/json",
            Self::Csv | Self::Spreadsheet => "text/csv; charset=utf-8",
            _ => "text/plain; charset=utf-8",
        }
    }
}

impl Export<'_> {
    /// File 200 is split at `most_pedigree_lines`, and then comes as a zip whatever `as_archive`
    /// says.
    pub fn write(
        &self,
        files: &[ExportFile],
        as_archive: bool,
        most_pedigree_lines: usize,
        mut out: impl Write + Seek,
    ) -> Result<Written> {
        let pedigree = files
            .contains(&ExportFile::Pedigree)
            .then(|| Pedigree::new(self, files))
            .transpose()?;
        let mut parts = Vec::new();
        for &file in files {
            let name = self.name(file, files);
            match &pedigree {
                Some(pedigree) if file == ExportFile::Pedigree => {
                    for (at, pedigree_nodes) in
                        pedigree.nodes.chunks(most_pedigree_lines).enumerate()
                    {
                        let is_split = pedigree.nodes.len() > most_pedigree_lines;
                        let name = if is_split {
                            format!("{name}_{}", at + 1)
                        } else {
                            name.clone()
                        };
                        parts.push(Part {
                            name,
                            file,
                            pedigree_nodes,
                        });
                    }
                }
                _ => parts.push(Part {
                    name,
                    file,
                    pedigree_nodes: &[],
                }),
            }
        }

        let mut packer = Packer {
            export: self,
            pedigree: pedigree.as_ref(),
            seen: CodesSeen::default(),
        };
        if files.iter().any(|file| file.is_for_interbull()) {
            packer.seen.settings(self.settings);
        }

        let (name, content_type) = match &parts[..] {
            [only] if !as_archive => {
                packer.write(only, &mut out)?;
                (only.name.clone(), only.file.content_type())
            }
            _ => {
                packer.archive(&parts, &mut out)?;
                (format!("{}.zip", self.version), "application/zip")
            }
        };

        out.flush()?;
        Ok(Written {
            name,
            content_type,
            warnings: packer.seen.into_warnings().collect(),
        })
    }

    fn name(&self, file: ExportFile, files: &[ExportFile]) -> String {
        let numbers = if self.is_deregressed {
            "proofs"
        } else {
            "breeding-values"
        };
        match file {
            ExportFile::Icar => "breeding-values.json".into(),
            ExportFile::Spreadsheet if files.contains(&ExportFile::Csv) => {
                format!("{numbers}-spreadsheet.csv")
            }
            ExportFile::Csv | ExportFile::Spreadsheet => format!("{numbers}.csv"),
            _ => {
                let has_proofs = self.is_deregressed
                    && matches!(file, ExportFile::Values | ExportFile::GenomicValues);
                let population = self.settings.population.as_deref().unwrap_or_default();
                let breed = self.settings.breed.as_deref().unwrap_or_default();
                format!(
                    "file{}{}_{population}{breed}",
                    name_of(file),
                    if has_proofs { "Df" } else { "" }
                )
            }
        }
    }
}

impl Packer<'_> {
    fn write(&mut self, part: &Part, out: &mut dyn Write) -> Result<()> {
        let export = self.export;
        match part.file {
            ExportFile::Pedigree => {
                for all in self.pedigree.iter() {
                    all.write(part.pedigree_nodes, out, &mut self.seen)?;
                }
                Ok(())
            }
            ExportFile::Values | ExportFile::GenomicValues => {
                interbull::values(export, part.file, out, &mut self.seen)
            }
            ExportFile::Parameters | ExportFile::GenomicParameters => {
                interbull::parameters(export, part.file, out)
            }
            ExportFile::Icar => icar::write(export, out),
            ExportFile::Csv | ExportFile::Spreadsheet => csv::write(export, part.file, out),
        }
    }

    /// With the checksums in SHA256SUMS.
    fn archive(&mut self, parts: &[Part], out: impl Write + Seek) -> Result<()> {
        let mut archive = zip::ZipWriter::new(out);
        let options = zip::write::SimpleFileOptions::default()
            .large_file(self.export.population.len() > 1_000_000);
        let mut sums = String::new();
        for part in parts {
            archive
                .start_file(&part.name, options)
                .map_err(io::Error::from)?;
            let mut entry = BufWriter::new(Summed {
                out: &mut archive,
                sum: Sha256::new(),
            });
            self.write(part, &mut entry)?;
            let sum = entry
                .into_inner()
                .map_err(|error| error.into_error())?
                .sum
                .finalize();
            sums += &format!("{}  {}\n", hex::encode(sum), part.name);
        }

        archive
            .start_file("SHA256SUMS", options)
            .map_err(io::Error::from)?;
        archive.write_all(sums.as_bytes())?;
        archive.finish().map_err(io::Error::from)?;
        Ok(())
    }
}
