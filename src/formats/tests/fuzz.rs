//! A short, seeded fuzz run: every reader gets damaged files, and must answer or refuse, but never
//! panic.

use rand::RngExt;

use super::files::*;
use super::{genotypes, tables};
use crate::formats::*;
use crate::genetics::testing::fixtures::Case;
use crate::numerics::{Random, seeded};
use crate::problem::{Code, Result};

const PIECES: [&[u8]; 16] = [
    b"\n",
    b"\r",
    b"\t",
    b",",
    b";",
    b" ",
    b"\"",
    b"#",
    b"0",
    b"-1",
    b"99999999999999999999",
    b"1e999",
    b"\0",
    b"\xff\xfe",
    b"\xc3\xa9",
    b"/",
];

fn damage(files: &Files, random: &mut Random) -> Files {
    let mut files = files.clone();
    let victim = random.random_range(0..files.len());
    let bytes = &mut files[victim].1;
    for _ in 0..random.random_range(1..4) {
        let start = random.random_range(0..=bytes.len());
        let end = bytes
            .len()
            .min(start + [0, 1, 5, 60, 100_000][random.random_range(0..5usize)]);
        let new = match random.random_range(0..4) {
            0 => Vec::new(),
            1 => vec![random.random()],
            2 => bytes[start..end].repeat(2),
            _ => PIECES[random.random_range(0..PIECES.len())].to_vec(),
        };
        bytes.splice(start..end, new);
    }

    files
}

fn fuzz(samples: impl IntoIterator<Item = Files>, read: impl Fn(&Files) -> Result<()>) {
    let mut random = seeded(6);
    let mut outcomes = [0; 2];
    for files in samples {
        for damaged in (0..300).map(|_| damage(&files, &mut random)) {
            let outcome = read(&damaged);
            assert!(
                outcome
                    .as_ref()
                    .err()
                    .is_none_or(|problem| problem.code != Code::Internal),
                "{outcome:?}"
            );
            outcomes[usize::from(outcome.is_ok())] += 1;
        }
    }

    assert!(!outcomes.contains(&0));
}

#[test]
fn tables_and_pedigrees() {
    let pedigree = "id,sire,dam,sex,born\na,0,0,M,2019-01-02\nb,0,-1,F,2019\nc,a,b,F,25/03/2021\n\
        d,a,c,M,20230101\n";
    let samples = || {
        tables::spellings()
            .into_iter()
            .chain([pedigree.into()])
            .map(|bytes| one("table", bytes))
    };

    fuzz(samples(), |files| {
        load(DatasetKind::Phenotypes, files, "").map(drop)
    });
    fuzz(samples(), |files| {
        load(DatasetKind::Pedigree, files, "repair=cut").map(drop)
    });
    fuzz(tables::workbooks(), |parts| {
        load(DatasetKind::Phenotypes, &one("book", zipped(parts)), "").map(drop)
    });
}

#[test]
fn genotype_files() {
    fuzz(
        genotypes::in_every_format(&Case::random(3, 18).calls[..5]),
        |files| load(DatasetKind::Genotypes, files, "").map(drop),
    );
}

#[test]
fn renumf90_set_ups() {
    let parameters = "COMBINE 6 2 3\nDATAFILE\ndata\nTRAITS\n4 5\nFIELDS_PASSED TO OUTPUT\n\n\
        WEIGHT(S)\n3\nRESIDUAL_VARIANCE\n1 0\n0 1\nEFFECT\n6 2 cross alpha\nEFFECT\n3 0 cov\n\
        NESTED\n2 0 alpha\nEFFECT\n1 1 cross alpha\nRANDOM\nanimal\nOPTIONAL\npe\nFILE\nparents\n\
        FILE_POS\n1 2 3 0 4\nPED_DEPTH\n0\nUPG_TYPE\nyob\n2001\n(CO)VARIANCES\n1 0\n0 1\n\
        (CO)VARIANCES_PE\n1 0\n0 1\nOPTION missing -9\n";
    let files = [
        ("par", parameters),
        ("data", "a h 1 2 3\nb h 2 3 4\nc i 1 5 -9\n"),
        ("parents", "a 0 0 2000\nb 0 0 2002\nc a b 2004\n"),
    ];

    let read = |sources: &[Source]| {
        let find = |name: &str| sources.iter().find(|source| source.name == name).cloned();
        renumf90::read(&sources[0], &find, &ReadOptions::default(), false)?
            .plan(u64::MAX)
            .map(drop)
    };
    fuzz(
        vec![Vec::from(files.map(|(name, text)| (name, text.into()))); 5],
        |files| on_disk(files, read),
    );
}
