//! One pedigree in the spellings that breeders have for it.

use std::collections::BTreeMap;

use super::files::*;
use crate::formats::*;
use crate::genetics::inputs::pedigree::Population;
use crate::problem::Result;

const ANIMALS: usize = 40;

/// Each animal's sire and dam.
type Links = BTreeMap<String, [Option<String>; 2]>;

/// Animals are numbered from 101. The first six are founders, and every third later one has no
/// sire.
fn parents(animal: usize) -> [Option<usize>; 2] {
    let has_parents = animal >= 6;
    [
        (has_parents && !animal.is_multiple_of(3)).then_some(101 + animal % 3),
        has_parents.then_some(104 + animal / 14),
    ]
}

/// `layout` is a row with A, S and D for the identifiers, N for its number, Y for a year and X for
/// a sex.
fn file(header: &str, layout: &str, unknown: &str) -> String {
    let row = |animal: usize| {
        let [sire, dam] = parents(animal)
            .map(|parent| parent.map_or(unknown.into(), |parent| parent.to_string()));
        let cell = |letter: char| match letter {
            'A' => (101 + animal).to_string(),
            'S' => sire.clone(),
            'D' => dam.clone(),
            'N' => (animal + 1).to_string(),
            'Y' => (2000 + animal / 6).to_string(),
            'X' => if animal < 3 { "1" } else { "2" }.into(),
            other => other.into(),
        };
        layout.chars().map(cell).collect::<String>() + "\n"
    };

    let header = if header.is_empty() {
        String::new()
    } else {
        format!("{header}\n")
    };
    header + &(0..ANIMALS).map(row).collect::<String>()
}

fn links(text: &str, options: &str) -> Result<Links> {
    let book = load(DatasetKind::Pedigree, &one("pedigree.csv", text), options)?
        .dataset
        .into_pedigree()
        .unwrap();
    let (population, _) = Population::new(&book, None, None)?;
    let link = |node: usize| {
        (
            population.ids.get(node).into(),
            [0, 1].map(|role| population.parent_id(node, role).map(String::from)),
        )
    };
    Ok(population.animals().map(link).collect())
}

fn clean() -> Links {
    (0..ANIMALS)
        .map(|animal| {
            (
                (101 + animal).to_string(),
                parents(animal).map(|parent| parent.map(|id| id.to_string())),
            )
        })
        .collect()
}

#[test]
fn columns_are_found_by_meaning_and_by_their_cells() {
    let spellings = [
        ("Reg No,Dam Reg,Sire Reg", "A,D,S"),
        ("tag,dam_tag,sire_tag,sire_breed", "A,D,S,hol"),
        ("ID,Year,Ram,Ewe", "A,Y,S,D"),
        ("Piglet,Sow,Boar", "A,D,S"),
        ("Kid ID,Doe ID,Buck ID", "A,D,S"),
        ("Horse,Mare,Stallion", "A,D,S"),
        ("Ewe,Dam,Sire", "A,D,S"),
        ("Cow,Year,Sire,Dam", "A,Y,S,D"),
        ("FID IID PID MID SEX", "f A S D X"),
        ("#FID\tIID\tPAT\tMAT", "f\tA\tS\tD"),
        ("", "f A S D X -9"),
        ("ID,FID,MID", "A,S,D"),
        ("ID,Par1,Par2", "A,S,D"),
        ("Id,P1,P2", "A,S,D"),
        ("V1,V2,V3", "A,S,D"),
        ("0,1,2", "A,S,D"),
        ("\"\",V1,V2,V3", "N,A,S,D"),
        ("X,V1,V2,V3", "N,A,S,D"),
        ("id sire dam", "N A S D"),
        ("\"\",sire,dam,year", "A,S,D,Y"),
        ("", "N,A,S,D"),
        ("", "A,Y,S,D"),
        ("", "A,X,S,D"),
        ("ID,Reg,Sire Reg,Dam Reg", "N,A,S,D"),
        ("id,sire,dam", "A,S.0,D.0"),
    ];

    for (header, layout) in spellings {
        let found = links(&file(header, layout, "0"), "")
            .unwrap_or_else(|problem| panic!("{header} {layout}: {problem}"));
        assert_eq!(found, clean(), "{header} {layout}");
    }
}

#[test]
fn every_usual_word_for_unknown_is_no_animal_unless_it_has_a_row() {
    for word in [
        "*",
        "?",
        "-",
        "--",
        "UNK",
        "Unknown",
        "n.a.",
        "None",
        "0.0",
        "#N/A",
        "<NA>",
        "UUUUUUUUUUUUUUUUUUU",
    ] {
        assert_eq!(
            links(&file("id,sire,dam", "A,S,D", word), "").unwrap(),
            clean(),
            "{word}"
        );
    }

    let with_row =
        file("id,sire,dam", "A,S,D", "0").replace("\n107,0,", "\n107,UNK,") + "UNK,0,0\n";
    assert_eq!(
        links(&with_row, "").unwrap()["107"][0].as_deref(),
        Some("UNK")
    );
    assert_eq!(links(&with_row, "unknown_codes=UNK").unwrap(), clean());
}

#[test]
fn a_misread_is_refused_with_the_option_that_settles_it() {
    let dominant = file("id,sire,dam", "A,S,D", "99999");
    assert!(
        links(&dominant, "")
            .unwrap_err()
            .detail
            .contains("unknown_codes=99999")
    );
    assert_eq!(links(&dominant, "unknown_codes=99999").unwrap(), clean());

    for layout in ["A,Y,D", "A,hol,D"] {
        assert!(
            links(&file("", layout, "0"), "")
                .unwrap_err()
                .detail
                .contains("sire_column"),
            "{layout}"
        );
    }

    let only_dams = links(&file("", "A,Y,D", "0"), "sire_column=none&dam_column=3").unwrap();
    assert!(
        only_dams
            .iter()
            .all(|(animal, [sire, dam])| sire.is_none() && *dam == clean()[animal][1])
    );
    assert_eq!(
        links(&file("animal,dam", "A,D", "0"), "").unwrap(),
        only_dams
    );

    assert_eq!(
        links(&file("animal,dam,birth weight", "A,D,N", "0"), "").unwrap(),
        only_dams
    );

    let selfed = "id,sire,dam\na,0,0\nb,a,a\n";
    assert!(links(selfed, "").unwrap_err().detail.contains("monoecious"));
    assert_eq!(
        links(selfed, "monoecious=true").unwrap()["b"],
        [Some("a".into()), Some("a".into())]
    );
}

#[test]
fn each_guess_is_reported_with_its_option() {
    let files = one("pedigree.csv", file("ID,Year,Ram,Ewe", "A,Y,S,D", "*"));
    let report = load(DatasetKind::Pedigree, &files, "dam_column=4")
        .unwrap()
        .report;
    let guesses = Vec::from_iter(
        report
            .guesses
            .iter()
            .map(|guess| (&*guess.option, &*guess.value, guess.given)),
    );

    for expected in [
        ("header", "true", false),
        ("sire_column", "Ram", false),
        ("dam_column", "Ewe", true),
        ("unknown_codes", "*", false),
    ] {
        assert!(guesses.contains(&expected), "{guesses:?}");
    }

    assert!(
        report
            .guesses
            .iter()
            .all(|guess| ReadOptions::is_name(&guess.option))
    );
}

#[test]
fn file_200_is_split() {
    let book = load(
        DatasetKind::Pedigree,
        &one("p", file("id,sire,dam,sex", "A,S,D,X", "0")),
        "",
    )
    .unwrap()
    .dataset
    .into_pedigree();

    let (population, _) = Population::new(&book.unwrap(), None, None).unwrap();
    let rule = serde_json::json!({"rule": {"breed": "HOL", "country": "NLD"}});
    let settings = serde_json::json!({
        "breed": "HOL",
        "population": "NLD",
        "animals": "all",
        "identifiers": rule,
    });

    let export = export::Export {
        settings: &serde_json::from_value(settings).unwrap(),
        population: &population,
        whole_pedigree: None,
        herdbook: None,
        evidence: Vec::new(),
        traits: Vec::new(),
        is_deregressed: false,
        is_regression: false,
        version: "v".into(),
        date: chrono::NaiveDate::default(),
    };

    let mut out = std::io::Cursor::new(Vec::new());
    assert_eq!(
        export
            .write(&[export::ExportFile::Pedigree], false, 25, &mut out)
            .unwrap()
            .name,
        "v.zip"
    );

    let mut archive = zip::ZipArchive::new(out).unwrap();
    let mut lines = |name: &str| {
        std::io::read_to_string(archive.by_name(name).unwrap())
            .unwrap()
            .lines()
            .count()
    };
    assert_eq!(
        [lines("file200_NLDHOL_1"), lines("file200_NLDHOL_2")],
        [25, 15]
    );
}
