//! Files for the readers, made from text.

use std::io::Write;

use crate::formats::*;
use crate::problem::Result;
use crate::warning::Warning;

pub type Files = Vec<(&'static str, Vec<u8>)>;

pub fn one(name: &'static str, bytes: impl Into<Vec<u8>>) -> Files {
    vec![(name, bytes.into())]
}

pub fn on_disk<T>(files: &Files, work: impl FnOnce(&[Source]) -> Result<T>) -> Result<T> {
    let folder = tempfile::tempdir()?;
    let source = |(name, bytes): &(&str, Vec<u8>)| {
        std::fs::write(folder.path().join(name), bytes).unwrap();
        Source {
            name: name.to_string(),
            ..Source::new(&folder.path().join(name))
        }
    };
    work(&Sources::unpack(&Vec::from_iter(files.iter().map(source)), folder.path())?.files)
}

/// `options` are written as in a query string.
pub fn load(kind: DatasetKind, files: &Files, options: &str) -> Result<Loaded> {
    on_disk(files, |sources| {
        read_dataset(kind, sources, &serde_urlencoded::from_str(options).unwrap())
    })
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    packer
        .write_all(bytes)
        .and_then(|()| packer.finish())
        .unwrap()
}

pub fn zipped(files: &Files) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive
            .start_file(*name, zip::write::SimpleFileOptions::default())
            .unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// The items of the warning with this code.
pub fn findings(warnings: &[Warning], code: &str) -> Vec<String> {
    let with_code = warnings.iter().filter(|warning| warning.code == code);
    with_code
        .flat_map(|warning| &warning.findings)
        .map(|finding| finding.item.clone())
        .collect()
}
