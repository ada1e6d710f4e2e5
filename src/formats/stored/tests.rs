//! The frame's refusals, and the frozen types against the files that releases wrote.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::export_file::SavedExport;
use super::{Checkpoint, Stored, read, shard, write};
use crate::genetics::follow_ups::reliability::NewAnimalModel;
use crate::genetics::inputs::data::Table;
use crate::genetics::inputs::genotypes::Genotypes;
use crate::genetics::inputs::imputation::Reference;
use crate::genetics::inputs::pedigree::Herdbook;
use crate::genetics::inputs::request::name_of;
use crate::genetics::inputs::updates::GenotypeUpdate;
use crate::genetics::model::relationship::{Form, Relationships};
use crate::genetics::simulation::Simulation;
use crate::genetics::solving::{Fit, Start};
use crate::numerics::packed::{Home, Packed, Shelf};
use crate::problem::{Code, Result};
use crate::progress::Progress;

/// The value's shards, each by a name that follows from its bytes.
type Shards = HashMap<String, Vec<u8>>;

fn store(value: &impl Stored, shards: &mut Shards) -> Vec<u8> {
    for one in value.sharded_calls().into_iter().flat_map(Packed::shards) {
        let mut bytes = Vec::new();
        shard::write(one, &mut bytes).unwrap();
        let name = one
            .name
            .get_or_init(|| hex::encode(&bytes[bytes.len() - 4..]));
        shards.insert(name.clone(), bytes);
    }
    let mut bytes = Vec::new();
    write(value, &mut bytes).unwrap();
    bytes
}

fn bytes_of(value: &impl Stored) -> Vec<u8> {
    store(value, &mut Shards::new())
}

fn file_with(bytes: &[u8]) -> File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    file
}

fn read_bytes<T: Stored>(bytes: &[u8]) -> Result<T> {
    read(&file_with(bytes))
}

/// `shard_file` opens a shard by its name.
fn with_shards<T: Stored>(value: T, shard_file: impl Fn(&str) -> File) -> T {
    for one in value.sharded_calls().into_iter().flat_map(Packed::shards) {
        one.home.get_or_init(|| {
            let file = shard_file(one.name.get().unwrap());
            let blocks = shard::map(&file, [one.rows, one.cols], &Shelf::default());
            Home::Here(blocks.unwrap().into())
        });
    }
    value
}

fn rows_of(value: &impl Stored) -> Option<Vec<Vec<u8>>> {
    let calls = value.sharded_calls()?;
    Some(Vec::from_iter((0..calls.rows()).map(|row| calls.row(row))))
}

fn released_files() -> Vec<PathBuf> {
    let entries = |folder: &Path| {
        fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let releases = entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases"));
    let files = releases.flat_map(|release| entries(&release.join("store")));
    files
        .filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "herdstep")
        })
        .collect()
}

/// Every released file of the kind. Each is written again: in its own version to the same bytes,
/// and in a later one to bytes that read back as they were written.
fn reopen<T: Stored>() -> Vec<T> {
    let mut values = Vec::new();
    for path in released_files() {
        let recorded = fs::read(&path).unwrap();
        if recorded[8..12] != *T::KIND {
            continue;
        }

        let value: T = read(&File::open(&path).unwrap()).unwrap();
        let value = with_shards(value, |name| File::open(path.with_file_name(name)).unwrap());
        let mut shards = Shards::new();
        let written = store(&value, &mut shards);
        if recorded[12..16] == T::VERSION.to_le_bytes() {
            assert!(written == recorded, "{}", path.display());
        }
        let again = read_bytes::<T>(&written).unwrap();
        let again = with_shards(again, |name| file_with(&shards[name]));
        assert!(bytes_of(&again) == written, "{}", path.display());
        assert!(rows_of(&again) == rows_of(&value), "{}", path.display());
        values.push(value);
    }

    assert!(
        !values.is_empty(),
        "no release has a file of the kind {}",
        T::KIND.escape_ascii()
    );
    values
}

#[test]
fn every_released_file_is_read_whole() {
    reopen::<Table>();
    reopen::<Herdbook>();
    reopen::<Genotypes>();
    reopen::<Fit>();
    reopen::<Start>();
    reopen::<Checkpoint>();
    reopen::<GenotypeUpdate>();
    reopen::<Reference>();
    reopen::<SavedExport>();
}

#[test]
fn released_relationships_cover_every_form_and_group_model() {
    let all = reopen::<Relationships>();
    let form = |relationships: &Relationships| match relationships
        .genomic
        .as_ref()
        .map(|genomic| &genomic.form)
    {
        None => "pedigree",
        Some(Form::Markers) => "markers",
        Some(Form::Inverse(_)) => "inverse",
        Some(Form::Apy(_)) => "apy",
        Some(Form::Woodbury(_)) => "woodbury",
        Some(Form::Components { .. }) => "components",
        Some(Form::Equations { .. }) => "equations",
    };

    let forms = BTreeSet::from_iter(all.iter().map(form));
    let group_models =
        BTreeSet::from_iter(all.iter().filter_map(|one| one.group_model).map(name_of));

    assert_eq!(forms.len(), 7, "{forms:?}");
    assert_eq!(group_models.len(), 4, "{group_models:?}");
}

#[test]
fn released_error_variances_are_among_animals_and_among_snps() {
    let models = reopen::<NewAnimalModel>();
    let forms = BTreeSet::from_iter(
        models
            .iter()
            .flat_map(|model| &model.directions)
            .map(|direction| direction.errors.is_among_animals()),
    );
    assert_eq!(forms.len(), 2);
}

#[test]
fn a_file_that_is_cut_changed_newer_or_of_another_kind_is_refused() {
    let whole = bytes_of(&Checkpoint {
        unknowns: vec![1.5, -2.0],
    });
    let refusal = |bytes: &[u8]| {
        let problem = read_bytes::<Checkpoint>(bytes).err().expect("a refusal");
        assert_eq!(problem.code, Code::DamagedFile);
        problem.detail.clone()
    };
    assert_eq!(
        read_bytes::<Checkpoint>(&whole).unwrap().unknowns,
        [1.5, -2.0]
    );

    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 1;
        assert!(refusal(&changed).contains("checksum"));
        assert!(refusal(&whole[..at]).contains("damaged"));
    }

    let mut newer = whole[..whole.len() - 4].to_vec();
    newer[12] = 9;
    newer.extend(crc32fast::hash(&newer).to_le_bytes());
    assert!(refusal(&newer).contains("format version 9"));

    assert!(refusal(&bytes_of(&Table::default())).contains("another kind"));
}

#[test]
fn a_reference_comes_back_whole() {
    let simulation = Simulation {
        animals: 200,
        genotyped: 80,
        sparse: 20,
        snps: 1500,
        ..Simulation::default()
    };
    let mut inputs = simulation.run().unwrap().inputs().unwrap();
    inputs.genotypes[0].chip.snps[7].position = None;
    let reference = inputs.impute(&Progress::default()).unwrap();

    let written = bytes_of(&reference);
    let again: Reference = read_bytes(&written).unwrap();
    assert!(bytes_of(&again) == written);
    assert!(bytes_of(&again.genotypes()) == bytes_of(&inputs.genotypes[0]));
    assert_eq!(json!(again.report()), json!(reference.report()));
}

#[test]
fn a_shard_that_is_changed_or_is_another_is_not_mapped() {
    let genotypes = Simulation::default().run().unwrap().genotypes.unwrap();
    let mut shards = Shards::new();
    store(&genotypes, &mut shards);
    let whole = shards.into_values().next().unwrap();
    let map = |bytes: &[u8], shape| shard::map(&file_with(bytes), shape, &Shelf::default());
    assert!(map(&whole, [1000, 5000]).is_ok());

    let mut changed = whole.clone();
    changed[whole.len() / 2] ^= 4;
    let refusals = [
        map(&changed, [1000, 5000]),
        map(&whole[..whole.len() - 64], [1000, 5000]),
        map(&whole, [999, 5000]),
    ];
    for refusal in refusals {
        assert_eq!(refusal.err().unwrap().code, Code::DamagedFile);
    }
}
