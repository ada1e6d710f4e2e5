//! Our own files: "HERDSTEP", a four-letter kind, a format version (u32), the value in postcard's wire format, and
//! a CRC-32 of all that. Numbers in the frame are little-endian.
//!
//! The stored types' fields and their order are the format. Changing one means a new version here, with a reader
//! for the old one; the test that opens an old store fails until there is.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::genetics::data::Table;
use crate::genetics::evaluation::Fit;
use crate::genetics::genotypes::Genotypes;
use crate::genetics::pedigree::Herdbook;
use crate::genetics::relationship::Relationships;
use crate::problem::{Code, Problem, Result};

const MAGIC: &[u8; 8] = b"HERDSTEP";
const VERSION: u32 = 1;

pub trait Stored: Serialize + DeserializeOwned + Send + Sync + 'static {
    const KIND: &'static [u8; 4];
}

macro_rules! stored {
    ($($type:ty = $kind:literal,)*) => { $(impl Stored for $type { const KIND: &'static [u8; 4] = $kind; })* };
}

stored! {
    Table = b"TABL",
    Herdbook = b"PEDI",
    Genotypes = b"GENO",
    Relationships = b"RELA",
    Fit = b"EVAL",
    Vec<crate::genetics::reliability::NewAnimalModel> = b"PEVM",
    crate::genetics::evaluation::Start = b"STRT",
    Vec<f64> = b"ITER",
}

/// Sums what passes through, and remembers the error that postcard would hide.
struct Summing<W> {
    inner: W,
    sum: crc32fast::Hasher,
    failure: Option<io::ErrorKind>,
}

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.inner.write(bytes).inspect_err(|error| self.failure = Some(error.kind()))?;
        self.sum.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

fn summing<W>(inner: W) -> Summing<W> {
    Summing { inner, sum: crc32fast::Hasher::new(), failure: None }
}

pub fn write<T: Stored>(value: &T, out: impl Write) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 20, summing(out));
    out.write_all(&[&MAGIC[..], T::KIND, &VERSION.to_le_bytes()].concat())?;
    if let Err(error) = postcard::to_io(value, &mut out) {
        return Err(out
            .get_ref()
            .failure
            .map_or_else(|| Problem::internal(error), |kind| io::Error::from(kind).into()));
    }
    let Summing { mut inner, sum, .. } = out.into_inner().map_err(|error| error.into_error())?;
    Ok(inner.write_all(&sum.finalize().to_le_bytes())?)
}

fn damaged(why: impl std::fmt::Display) -> Problem {
    Problem::new(
        Code::DamagedFile,
        format!("a stored file is damaged ({why}); restore it from a backup, or make it again"),
    )
}

/// Checks the sum of any stored file.
pub fn verify(mut file: &File) -> Result<()> {
    let length = file.metadata()?.len().checked_sub(20).ok_or_else(|| damaged("it is cut short"))? + 16;
    let (mut sink, mut recorded) = (summing(io::sink()), [0; 4]);
    file.rewind()?;
    io::copy(&mut BufReader::with_capacity(1 << 20, file.take(length)), &mut sink)?;
    file.seek(SeekFrom::Start(length))?;
    file.read_exact(&mut recorded)?;
    if sink.sum.finalize().to_le_bytes() == recorded { Ok(()) } else { Err(damaged("its checksum is wrong")) }
}

/// Nothing is decoded before the whole file has passed its checksum.
pub fn read<T: Stored>(mut file: &File) -> Result<T> {
    verify(file)?;
    file.rewind()?;
    let (mut reader, mut frame) = (BufReader::with_capacity(1 << 20, file), [0; 16]);
    reader.read_exact(&mut frame)?;
    if frame[..8] != *MAGIC || frame[8..12] != *T::KIND {
        return Err(damaged("it is another kind of file"));
    }
    if frame[12..] != VERSION.to_le_bytes() {
        return Err(Problem::new(
            Code::DamagedFile,
            "a stored file was written by a newer version of Herdstep; upgrade to read it",
        ));
    }
    // Room for the longest single text.
    let mut scratch = vec![0; (2 * super::limits::LINE_BYTES + 4096).min(file.metadata()?.len() as usize)];
    postcard::from_io((reader, &mut scratch)).map(|(value, _)| value).map_err(damaged)
}
