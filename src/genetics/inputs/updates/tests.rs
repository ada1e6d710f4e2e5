use proptest::prelude::*;

use super::*;
use crate::genetics::inputs::data::{Decimal, Table};
use crate::genetics::inputs::genotypes::{Genotypes, merge};
use crate::genetics::inputs::pedigree::{Herdbook, PedigreeOptions, usual_rows};
use crate::genetics::simulation::Simulation;
use crate::guess::Notes;
use crate::problem::Result;
use crate::testing::quick;

/// Rows part at semicolons, and cells at blanks; `_` is an empty one.
fn table(file: &str, text: &str) -> Table {
    let cells =
        |row: &str| Vec::from_iter(row.split_whitespace().map(|cell| cell.replace('_', "")));
    let mut rows = text.split(';');
    let mut table = Table::new(
        file,
        &Vec::from_iter(rows.next().unwrap().split_whitespace()),
    );
    for row in rows {
        table.push(&cells(row));
    }
    table.decimal = table.evident_decimal();
    table
}

fn text_of(table: &Table) -> String {
    let row =
        |row: usize| Vec::from_iter(table.columns.iter().map(|column| column.get(row))).join(" ");
    Vec::from_iter((0..table.rows()).map(row)).join("; ")
}

fn updated(records: &str, key: &str, rows: &str) -> Result<UpdatedRows> {
    let update = RowUpdate {
        rows: Some(&table("month.csv", rows)),
        removed: None,
    };
    let key = Vec::from_iter(key.split(' ').map(String::from));
    update_rows(
        &table("all.csv", records),
        &key,
        update,
        &mut Notes::default(),
    )
}

proptest! {
    #![proptest_config(quick(200))]
    #[test]
    fn an_update_is_what_an_editor_would_make_of_the_table(
        records in prop::collection::btree_map((1..5u8, 1..4u8), 0..3u8, 1..12),
        sent in prop::collection::btree_map((1..7u8, 1..4u8), 0..3u8, 1..8),
        removed in prop::collection::vec((1..7u8, 1..4u8), 0..4),
    ) {
        let mut expected = Vec::from_iter(records.clone());
        expected.retain(|(key, _)| !removed.contains(key));
        let mut counts = [0, 0, records.len() - expected.len(), 0];
        for (&key, &value) in &sent {
            match expected.iter_mut().find(|(known, _)| *known == key) {
                Some((_, old)) => counts[if std::mem::replace(old, value) == value { 3 } else { 1 }] += 1,
                None => {
                    expected.push((key, value));
                    counts[0] += 1;
                }
            }
        }

        let rows = |rows: Vec<((u8, u8), u8)>| {
            Vec::from_iter(rows.iter().map(|((cow, day), y)| format!("{cow} {day} {y}"))).join("; ")
        };
        let in_other_order = sent.iter().map(|((cow, day), y)| format!("; {y} {day} {cow}.0"));
        let keys = removed.iter().map(|(cow, day)| format!("; {cow} {day}"));
        let update = RowUpdate {
            rows: Some(&table("month", &format!("Y day cow{}", String::from_iter(in_other_order)))),
            removed: Some(&table("gone", &format!("cow day{}", String::from_iter(keys)))),
        };
        let dataset = table("all", &format!("cow day y; {}", rows(Vec::from_iter(records))));
        let key = ["cow", "day"].map(String::from);
        let found = update_rows(&dataset, &key, update, &mut Notes::default()).unwrap();

        prop_assert_eq!(text_of(&found.table), rows(expected));
        let report = found.changes.report;
        prop_assert_eq!([report.added, report.replaced, report.removed, report.unchanged], counts);
    }
}

#[test]
fn numbers_keep_their_values_under_another_decimal_mark_and_codes_their_text() {
    let found = updated(
        "id herd y; a 1.2.b 2.5",
        "id",
        "id herd y; b 3.4.b 1.234; c x 0,125",
    )
    .unwrap();
    assert_eq!(
        text_of(&found.table),
        "a 1.2.b 2.5; b 3.4.b 1234; c x 0.125"
    );

    let found = updated("id y; a 2,5", "id", "id y; a 2.50; b 1.234; c 0.5").unwrap();
    assert_eq!(text_of(&found.table), "a 2,5; b 1,234; c 0,5");
    assert_eq!(found.table.decimal, Some(Decimal::Comma));
    assert_eq!(found.changes.report.unchanged, 1);

    // 1.234 was read with a point, and must stay so.
    let found = updated("id y; a 1.234", "id", "id y; b 2,5").unwrap();
    let numbers = [0, 1].map(|row| found.table.number(row, 1).unwrap());
    assert_eq!(numbers, [Some(1.234), Some(2.5)]);
}

#[test]
fn rows_that_cannot_be_matched_for_certain_are_refused_with_their_place() {
    let records = "id day y; a 03/04/2020 1; a 25/04/2020 2; b 25/04/2020 3; b 26/04/2020 4";
    let found = updated(records, "id day", "id day y; a 3/4/2020 7").unwrap();
    assert_eq!(found.changes.report.replaced, 1);

    for (key, rows, line, words) in [
        (
            "id day",
            "id day y; c 01/05/2020 1; a 2020-04-03 7",
            Some(3),
            "writes these dates like",
        ),
        (
            "id day",
            "id day y; c 01/05/2020 1; c 1/5/2020 2",
            Some(3),
            "is on line 2 too",
        ),
        ("id day", "id day y; _ NA 1", Some(2), "has no id"),
        (
            "id",
            "id day y; a 01/05/2020 1",
            Some(2),
            "matches several rows",
        ),
        (
            "id",
            "id day y; c 01/05/2020 1",
            None,
            "does not tell the records apart",
        ),
    ] {
        let refusal = updated(records, key, rows).err().unwrap();
        assert!(
            refusal.detail.contains(words) && refusal.line == line,
            "{refusal}"
        );
    }

    let header = ["id", "milk"].map(String::from);
    let renamed = check_columns(&header, true, &table("month", "id mlk; a 1"), &header[..1]);
    assert!(renamed.unwrap_err().detail.contains("mlk"));
}

fn book_after(pedigree: &str, rows: &str) -> Result<UpdatedPedigree> {
    let options = PedigreeOptions::default();
    let mut notes = Notes::default();
    let (book, report) = Herdbook::new(&table("all.csv", pedigree), &options, &mut notes)?;
    let update = RowUpdate {
        rows: Some(&usual_rows(
            &table("month.csv", rows),
            &options,
            &mut notes,
        )?),
        removed: None,
    };
    update_pedigree(
        &book,
        report.roles.contains_key("sex"),
        update,
        &options,
        &mut notes,
    )
}

#[test]
fn a_pedigree_row_replaces_its_animal_s_and_the_whole_is_checked() {
    let pedigree =
        "id sire dam sex born name; c a b M 2020-01-02 Comet; a 0 0 M 2015 _; b NA _ F 2016 _";
    let found = book_after(pedigree, "Calf Dam Sire; c b x; x 0 0; b 0 0").unwrap();
    assert_eq!(
        text_of(&found.table),
        "c x b male 2020-01-02 Comet; a 0 0 male 2015 ; b 0 0 female 2016 ; x 0 0   "
    );
    let change = &found.changes.report.changes[0];
    let cells = [&change.heading, &change.old, &change.new].map(|cell| cell.as_deref().unwrap());
    assert_eq!((cells, change.line), (["sire", "a", "x"], Some(2)));

    let circle = book_after(pedigree, "id sire dam; z 0 0; a c 0")
        .err()
        .unwrap();
    assert_eq!(
        (circle.file.as_deref(), circle.line),
        (Some("month.csv"), Some(3))
    );

    // A sex that only followed from a wrong role goes with that.
    let found = book_after("id sire dam; a 0 0; c a 0", "id sire dam; c 0 a").unwrap();
    assert_eq!(text_of(&found.book.rows(true)), "a 0 0 female; c 0 a ");
}

fn samples(batch: &Genotypes) -> Vec<(String, Vec<u8>)> {
    let sample = |(row, id): (usize, &str)| (id.to_string(), batch.calls.row(row));
    let mut samples = Vec::from_iter(batch.ids.iter().enumerate().map(sample));
    samples.sort();
    samples
}

#[test]
fn updated_genotypes_are_the_latest_samples_on_the_first_chip_and_each_is_kept_once() {
    let simulation = Simulation {
        animals: 200,
        genotyped: 60,
        snps: 300,
        ..Simulation::default()
    };
    let mut all = simulation.run().unwrap().genotypes.unwrap();
    for snp in &mut all.chip.snps {
        snp.alleles = ["A".into(), "G".into()];
    }
    let snps = Vec::from_iter(0..300);
    let part = |rows: std::ops::Range<u32>| all.clone().retain(&Vec::from_iter(rows), &snps);

    // Either some of the first samples are other animals', or all are.
    for wrong in [5, 30] {
        let mut first = part(0..30);
        let rows = Vec::from_iter((0..30).map(|row| if row < wrong { row + 30 } else { row }));
        first.calls = all.calls.select_rows(&rows);
        let mut again = part(0..60);
        again.count_other_alleles();

        let mut notes = Notes::default();
        let (update, changes) =
            GenotypeUpdate::new(std::slice::from_ref(&first), Some(again), &[], &mut notes)
                .unwrap();
        let report = changes.report;
        assert_eq!(
            [report.added, report.replaced, report.unchanged],
            [30, wrong as usize, 30 - wrong as usize]
        );
        assert_eq!(
            update.batch.as_ref().unwrap().ids.len(),
            30 + wrong as usize
        );

        let batches = current_batches(first.clone(), vec![update.clone()]).unwrap();
        let gone = [all.ids.get(59).to_string(), "nobody".into()];
        let (removal, _) = GenotypeUpdate::new(&batches, None, &gone, &mut notes).unwrap();
        assert_eq!(notes.warnings.last().unwrap().findings[0].item, "nobody");

        let batches = current_batches(first, vec![update, removal]).unwrap();
        assert_eq!(
            samples(&merge(batches, 0.0).unwrap().genotypes),
            samples(&part(0..59))
        );
    }

    let sparse = all.clone().retain(&[0], &snps[..100]);
    let refusal = GenotypeUpdate::new(&[all], Some(sparse), &[], &mut Notes::default());
    assert!(refusal.err().unwrap().detail.contains("another chip"));
}
