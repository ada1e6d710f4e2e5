//! The frame of a stored file: "HERDSTEP", a four-letter kind, that kind's format version (u32),
//! the body in postcard's wire format, and a CRC-32 of all that. Numbers in the frame are
//! little-endian.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::formats::limits;
use crate::numerics::packed::Packed;
use crate::problem::{Code, Problem, Result};

const MAGIC: &[u8; 8] = b"HERDSTEP";
pub(super) const HEAD_BYTES: u64 = 16;
const CHECKSUM_BYTES: u64 = 4;
const BUFFER_BYTES: usize = 1 << 20;

/// A kind of stored file.
pub trait Stored: Sized + Send + Sync + 'static {
    const KIND: &'static [u8; 4];
    /// The version that is written. Every version from 1 up to it is read.
    const VERSION: u32;

    /// The value as the frozen type of [`Self::VERSION`].
    fn frozen(&self) -> impl Serialize;

    /// Calls that the file only refers to. Their shards need names before it is written, and homes
    /// after it is read.
    fn sharded_calls(&self) -> Option<&Packed> {
        None
    }

    /// Decodes the frozen type of the body's version, and converts it.
    fn from_body(body: Body) -> Result<Self>;
}

/// What follows the head of a file whose checksum has passed.
pub struct Body<'a> {
    pub version: u32,
    pub(super) reader: BufReader<&'a File>,
    length: usize,
}

impl Body<'_> {
    pub fn decode<Frozen: DeserializeOwned>(self) -> Result<Frozen> {
        // postcard needs room for the longest single text.
        let longest_text = 2 * limits::LINE_BYTES + 4096;
        let mut scratch = vec![0; longest_text.min(self.length)];

        let undecodable = |error| {
            damaged(format!(
                "it is not in format version {}: {error}",
                self.version
            ))
        };
        let (frozen, _) = postcard::from_io((self.reader, &mut scratch)).map_err(undecodable)?;
        Ok(frozen)
    }
}

/// Sums what passes through, and remembers the error that postcard would hide.
pub(super) struct Summing<W> {
    inner: W,
    sum: crc32fast::Hasher,
    failure: Option<io::ErrorKind>,
}

impl<W> Summing<W> {
    fn new(inner: W) -> Self {
        Self {
            inner,
            sum: crc32fast::Hasher::new(),
            failure: None,
        }
    }
}

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self
            .inner
            .write(bytes)
            .inspect_err(|error| self.failure = Some(error.kind()))?;
        self.sum.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

pub fn write<T: Stored>(value: &T, out: impl Write) -> Result<()> {
    write_framed(T::KIND, T::VERSION, out, |mut out| {
        postcard::to_io(&value.frozen(), &mut out)
            .map(drop)
            .map_err(Problem::internal)
    })
}

pub(super) fn write_framed<W: Write>(
    kind: &[u8; 4],
    version: u32,
    out: W,
    write_body: impl FnOnce(&mut BufWriter<Summing<W>>) -> Result<()>,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(BUFFER_BYTES, Summing::new(out));
    out.write_all(MAGIC)?;
    out.write_all(kind)?;
    out.write_all(&version.to_le_bytes())?;
    if let Err(problem) = write_body(&mut out) {
        let failure = out.get_ref().failure;
        return Err(failure.map_or(problem, |kind| io::Error::from(kind).into()));
    }

    let Summing { mut inner, sum, .. } = out.into_inner().map_err(|error| error.into_error())?;
    inner.write_all(&sum.finalize().to_le_bytes())?;
    Ok(())
}

pub(super) fn damaged(why: impl std::fmt::Display) -> Problem {
    let detail =
        format!("a stored file is damaged ({why}); restore it from a backup, or make it again");
    Problem::new(Code::DamagedFile, detail)
}

/// Checks the sum of a stored file of any kind and version.
pub fn verify(mut file: &File) -> Result<()> {
    let length = file.metadata()?.len();
    if length < HEAD_BYTES + CHECKSUM_BYTES {
        return Err(damaged("it is cut short"));
    }
    let summed_bytes = length - CHECKSUM_BYTES;

    let mut sink = Summing::new(io::sink());
    file.rewind()?;
    io::copy(
        &mut BufReader::with_capacity(BUFFER_BYTES, file.take(summed_bytes)),
        &mut sink,
    )?;

    let mut recorded = [0; CHECKSUM_BYTES as usize];
    file.seek(SeekFrom::Start(summed_bytes))?;
    file.read_exact(&mut recorded)?;

    if sink.sum.finalize().to_le_bytes() != recorded {
        return Err(damaged("its checksum is wrong"));
    }
    Ok(())
}

pub(super) fn read_bytes<const COUNT: usize>(reader: &mut impl Read) -> Result<[u8; COUNT]> {
    let mut bytes = [0; COUNT];
    reader.read_exact(&mut bytes)?;
    Ok(bytes)
}

pub fn read<T: Stored>(file: &File) -> Result<T> {
    T::from_body(open(file, T::KIND, T::VERSION)?)
}

/// Nothing is decoded before the whole file has passed its checksum.
pub(super) fn open<'a>(mut file: &'a File, wanted: &[u8; 4], newest: u32) -> Result<Body<'a>> {
    verify(file)?;
    file.rewind()?;
    let length = file.metadata()?.len() as usize;
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, file);

    let magic = read_bytes(&mut reader)?;
    let kind = read_bytes(&mut reader)?;
    if magic != *MAGIC || kind != *wanted {
        return Err(damaged("it is another kind of file"));
    }

    let version = u32::from_le_bytes(read_bytes(&mut reader)?);
    if !(1..=newest).contains(&version) {
        let detail = format!(
            "a stored file has format version {version}, and this Herdstep reads up to \
             {newest}; upgrade to read it"
        );
        return Err(Problem::new(Code::DamagedFile, detail));
    }

    Ok(Body {
        version,
        reader,
        length,
    })
}
