//! A user's files on disk, with gzip and zip taken off.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::bufread::MultiGzDecoder;
use tempfile::TempPath;

use super::{ReadOptions, limits};
use crate::numerics::packed::Shelf;
use crate::problem::{Problem, Result};
use crate::progress::Progress;

#[derive(Clone)]
pub struct Source {
    /// As the user knows it; never used as a path.
    pub name: String,
    pub path: PathBuf,
    pub unpacked_limit: u64,
    /// Reading fails once this is canceled.
    pub progress: Arc<Progress>,
    /// Where its genotypes go.
    pub shelf: Shelf,
}

struct Watched {
    file: File,
    progress: Arc<Progress>,
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.progress.check().map_err(io::Error::other)?;
        self.file.read(buffer)
    }
}

/// Stops a stream that grows past its limit, and blames the file for a stream that breaks.
struct Guarded<R> {
    inner: R,
    left: u64,
    limit: u64,
}

impl<R: Read> Read for Guarded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let broken = |error| {
            io::Error::other(Problem::file(format!(
                "the compressed data are damaged or cut short: {error}"
            )))
        };
        let count = self.inner.read(buffer).map_err(broken)?;
        self.left = self.left.checked_sub(count as u64).ok_or_else(|| {
            io::Error::other(limits::passed(
                "unpacked bytes for a file of this size",
                self.limit,
            ))
        })?;
        Ok(count)
    }
}

impl Source {
    pub fn new(path: &Path) -> Self {
        Self::onto(path, &Shelf::for_command())
    }

    pub fn onto(path: &Path, shelf: &Shelf) -> Self {
        Self {
            shelf: shelf.clone(),
            name: path.display().to_string(),
            path: path.into(),
            unpacked_limit: limits::UNPACKED_BYTES,
            progress: Arc::default(),
        }
    }

    fn guard<R>(&self, inner: R, packed: u64) -> Guarded<R> {
        let limit = self
            .unpacked_limit
            .min(limits::RATIO_FLOOR.max(packed.saturating_mul(limits::COMPRESSION_RATIO)));
        Guarded {
            inner,
            left: limit,
            limit,
        }
    }

    pub fn file(&self) -> Result<File> {
        File::open(&self.path).map_err(|error| {
            Problem::file(format!("it cannot be opened: {error}")).in_file(&self.name)
        })
    }

    pub fn open(&self) -> Result<Box<dyn BufRead + Send>> {
        let file = self.file()?;
        let size = file.metadata()?.len();
        let mut reader = BufReader::with_capacity(
            1 << 18,
            Watched {
                file,
                progress: self.progress.clone(),
            },
        );

        if reader.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            return Ok(Box::new(BufReader::with_capacity(
                1 << 18,
                self.guard(MultiGzDecoder::new(reader), size),
            )));
        }
        Ok(Box::new(reader))
    }

    /// The first bytes, after gzip.
    pub fn head(&self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        self.open()?
            .take(4096)
            .read_to_end(&mut head)
            .map_err(|error| Problem::from(error).in_file(&self.name))?;
        Ok(head)
    }

    /// The name without its folders and without ".gz".
    pub fn base_name(&self) -> &str {
        let name = self.name.rsplit(['/', '\\']).next().unwrap_or_default();
        name.strip_suffix(".gz").unwrap_or(name)
    }

    pub fn has_extension(&self, extension: &str) -> bool {
        self.base_name()
            .rsplit_once('.')
            .is_some_and(|(_, found)| found.eq_ignore_ascii_case(extension))
    }

    pub fn stem(&self) -> &str {
        self.base_name()
            .rsplit_once('.')
            .map_or(self.base_name(), |(stem, _)| stem)
    }

    /// The file as a zip archive, if it is one.
    pub(super) fn archive(&self) -> Result<Option<zip::ZipArchive<BufReader<File>>>> {
        let mut reader = BufReader::new(self.file()?);
        let is_zip = reader.fill_buf()?.starts_with(b"PK\x03\x04");
        is_zip
            .then(|| zip::ZipArchive::new(reader).map_err(|error| self.bad_archive(error)))
            .transpose()
    }

    pub(super) fn is_spreadsheet(&self) -> Result<bool> {
        Ok(self.archive()?.is_some_and(|archive| {
            ["xl/workbook.xml", "content.xml"]
                .iter()
                .any(|name| archive.index_for_name(name).is_some())
        }))
    }

    pub(super) fn bad_archive(&self, error: impl std::fmt::Display) -> Problem {
        Problem::file(format!("the archive cannot be read: {error}")).in_file(&self.name)
    }
}

/// Files with every zip archive among them replaced by its contents, which last as long as this
/// does.
#[derive(Default)]
pub struct Sources {
    pub files: Vec<Source>,
    unpacked: Vec<TempPath>,
}

impl Sources {
    pub fn check_options(&self, options: &ReadOptions) -> Result<()> {
        options.check_files(&Vec::from_iter(self.files.iter().map(|file| &file.name)))
    }

    pub fn unpack(given: &[Source], scratch: &Path) -> Result<Self> {
        let mut sources = Self::default();
        for source in given {
            let Some(mut archive) = source
                .archive()?
                .filter(|_| source.is_spreadsheet().is_ok_and(|is| !is))
            else {
                sources.files.push(source.clone());
                continue;
            };
            if archive.len() > limits::FILES {
                return Err(
                    limits::passed("files in an archive", limits::FILES).in_file(&source.name)
                );
            }

            let mut budget = source.guard((), source.file()?.metadata()?.len());
            for index in 0..archive.len() {
                let entry = archive
                    .by_index(index)
                    .map_err(|error| source.bad_archive(error))?;
                let name = String::from_utf8_lossy(entry.name_raw()).replace(char::is_control, " ");
                if entry.is_dir()
                    || name
                        .split('/')
                        .any(|part| part.starts_with('.') || part == "__MACOSX")
                {
                    continue;
                }

                let mut file = tempfile::NamedTempFile::new_in(scratch)?;
                let mut entry = Guarded {
                    inner: entry,
                    left: budget.left,
                    limit: budget.limit,
                };
                io::copy(&mut entry, &mut file)
                    .map_err(|error| Problem::from(error).in_file(&name))?;
                budget.left = entry.left;
                sources.files.push(Source {
                    name,
                    path: file.path().into(),
                    ..source.clone()
                });
                sources.unpacked.push(file.into_temp_path());
            }
        }

        if sources.files.is_empty() {
            Err(Problem::file("there is no file to read"))
        } else {
            Ok(sources)
        }
    }
}
