use super::files::*;
use crate::formats::*;
use crate::genetics::inputs::pedigree::NONE;
use crate::problem::Result;
use crate::warning::Warning;

/// Each animal with its parents and birth year, in the order of the alphabet; and the warnings.
fn read(text: &str, options: &str) -> Result<(String, Vec<Warning>)> {
    let Loaded { dataset, report } = load(DatasetKind::Pedigree, &one("pedigree", text), options)?;
    let book = dataset.into_pedigree().unwrap();
    let describe = |at: usize| {
        let [sire, dam] = book.parents[at].map(|parent| {
            if parent == NONE {
                ""
            } else {
                book.ids.get(parent as usize)
            }
        });
        format!(
            "{}({sire},{dam}){}",
            book.ids.get(at),
            book.born[at].map_or(String::new(), |date| format!(
                "{}/{}",
                date.year, date.month
            ))
        )
    };

    let mut animals = Vec::from_iter((0..book.ids.len()).map(describe));
    animals.sort();
    Ok((animals.join(" "), report.warnings))
}

#[test]
fn columns_are_found_by_their_usual_names_and_missing_parents_are_added() {
    for (text, options) in [
        ("id,sire,dam,born\nc,a,b,2020-04-03\na,0,0,\n", ""),
        (
            "Mother;Birth Date;FATHER;Animal\nNA;;.;a\nb;23.04.2020;a;c\n",
            "",
        ),
        (
            "animal\tdam\tsire\tdob\nc\tb\ta\t04/03/2020\na\t\t\t\n",
            "dates=mdy",
        ),
    ] {
        let (animals, warnings) = read(text, options).unwrap();
        assert_eq!(
            (animals.as_str(), findings(&warnings, "parent_without_row")),
            ("a(,) b(,) c(a,b)2020/4", vec!["b".into()])
        );
    }

    assert_eq!(
        read("03 1 2\n3 1 2\n", "").unwrap().0,
        "03(1,2) 1(,) 2(,) 3(1,2)"
    );
}

#[test]
fn doubtful_dates_and_damaged_identifiers_are_refused_with_the_cure() {
    let problem = read("id,sire,dam,born\nc,a,b,03/04/2020\n", "").unwrap_err();
    assert!(
        problem.line == Some(2) && problem.detail.contains("dates"),
        "{problem}"
    );
    let problem = read("id,sire,dam\n276000000000001,0,0\n2.76E+14,0,0\n", "").unwrap_err();
    assert!(
        problem.line == Some(3) && problem.detail.contains("spreadsheet"),
        "{problem}"
    );
}

#[test]
fn every_contradiction_is_given_at_once_or_cut_and_listed() {
    let text = "id,sire,dam,born\nl1,l2,0,\nl2,l3,0,\nl3,l1,0,\ntwice,s1,0,\ntwice,s2,0,\n\
        both,0,0,\nk1,both,0,\nk2,0,both,\nold,young,0,2010\nyoung,0,0,2015\n";
    let problem = read(text, "").unwrap_err();
    for animals in [
        &["l1", "l2", "l3"][..],
        &["twice"],
        &["both"],
        &["old", "young"],
    ] {
        let names = |fault: &crate::problem::Details| {
            animals.iter().all(|animal| fault.detail.contains(animal))
        };
        assert!(
            problem
                .faults
                .iter()
                .any(|fault| names(fault) && fault.line.is_some()),
            "{animals:?}: {problem}"
        );
    }

    let (animals, warnings) = read(text, "repair=cut").unwrap();
    assert!(
        animals.contains("old(,)") && findings(&warnings, "link_cut").len() >= 4,
        "{animals} {warnings:?}"
    );

    let warnings = read("id,sire,dam\nAB 1,0,0\nab1,0,0\nx2,0,0\nx2,0,0\n", "")
        .unwrap()
        .1;
    assert!(
        findings(&warnings, "repeated_row") == ["x2"]
            && !findings(&warnings, "similar_identifiers").is_empty()
    );
}
