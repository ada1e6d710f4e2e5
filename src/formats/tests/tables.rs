use proptest::prelude::*;

use super::files::*;
use crate::formats::*;
use crate::genetics::inputs::data::Table;
use crate::problem::{Code, Result};
use crate::testing::quick;

const CLEAN: &str = "id,herd,milk\n007,Müller,31.5\n276000123456789,Hof Süd,\nB12,Müller,-2.25\n";

fn table(files: &Files, options: &str) -> Result<Table> {
    let Dataset::Table(table) = load(DatasetKind::Phenotypes, files, options)?.dataset else {
        panic!("not a table")
    };
    Ok(table)
}

fn cells() -> impl Iterator<Item = impl Iterator<Item = &'static str>> {
    CLEAN.lines().map(|line| line.split(','))
}

fn xlsx() -> Files {
    let cell = |text: &str| match text.parse::<f64>() {
        Ok(_) if !text.starts_with('0') => format!("<c><v>{text}</v></c>"),
        _ => format!("<c t=\"inlineStr\"><is><t>{text}</t></is></c>"),
    };
    let rows: String = cells()
        .map(|row| format!("<row>{}</row>", row.map(cell).collect::<String>()))
        .collect();
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";

    let link = |to: &str, target: &str| {
        format!(
            "<Relationships><Relationship Id=\"a\" Type=\"{kind}/{to}\" \
            Target=\"{target}\"/></Relationships>"
        )
        .into()
    };

    vec![
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        (
            "xl/workbook.xml",
            format!(
                "<workbook xmlns:r=\"{kind}\"><sheets><sheet name=\"s\" sheetId=\"1\" \
                 r:id=\"a\"/></sheets></workbook>"
            )
            .into(),
        ),
        (
            "xl/_rels/workbook.xml.rels",
            link("worksheet", "worksheets/s.xml"),
        ),
        (
            "xl/worksheets/s.xml",
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>").into(),
        ),
    ]
}

fn ods() -> Files {
    let cell = |text: &str| match text.parse::<f64>() {
        Ok(_) if !text.starts_with('0') => {
            format!("<table:table-cell office:value-type=\"float\" office:value=\"{text}\"/>")
        }
        _ => format!(
            "<table:table-cell \
             office:value-type=\"string\"><text:p>{text}</text:p></table:table-cell>"
        ),
    };

    let rows: String = cells()
        .map(|row| {
            format!(
                "<table:table-row>{}</table:table-row>",
                row.map(cell).collect::<String>()
            )
        })
        .collect();

    vec![
        (
            "mimetype",
            "application/vnd.oasis.opendocument.spreadsheet".into(),
        ),
        ("META-INF/manifest.xml", "<manifest:manifest/>".into()),
        (
            "content.xml",
            format!(
                "<office:spreadsheet><table:table \
                table:name=\"s\">{rows}</table:table></office:spreadsheet>"
            )
            .into(),
        ),
    ]
}

pub fn workbooks() -> [Files; 2] {
    [xlsx(), ods()]
}

pub fn spellings() -> Vec<Vec<u8>> {
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{}", CLEAN.replace(',', "\t"))
            .encode_utf16()
            .flat_map(bytes)
            .collect()
    };
    let texts = [
        CLEAN.into(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', ";").replace('.', ","),
        format!("sep=|\n{}", CLEAN.replace(',', "|")),
        CLEAN
            .replace(",\n", ",NA\n")
            .replace("Hof Süd", "\"Hof Süd\"")
            .replace(',', "   "),
        cells()
            .map(|row| Vec::from_iter(row.map(|cell| format!("\"{cell}\""))).join(", ") + "\n")
            .collect(),
        format!(
            "Milk recording of March,,\n\n{}\n,,\n",
            CLEAN.replace("id,", "ID,").replace('\n', "\n\n")
        ),
    ];

    let others = [
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
        gzip(CLEAN.as_bytes()),
    ];
    let archives = [one("inside.csv", CLEAN), xlsx(), ods()].map(|files| zipped(&files));

    texts
        .map(String::into_bytes)
        .into_iter()
        .chain(others)
        .chain(archives)
        .collect()
}

#[test]
fn every_spelling_of_a_table_reads_like_the_clean_one() {
    for (at, bytes) in spellings().into_iter().enumerate() {
        let table = table(&one("records", bytes), "")
            .unwrap_or_else(|problem| panic!("spelling {at}: {problem}"));
        let [id, herd, milk] = ["id", "herd", "milk"].map(|name| table.column(name, "").unwrap());
        let rows = (0..table.rows()).map(|row| {
            (
                table.columns[id].get(row),
                table.columns[herd].get(row),
                table.number(row, milk).unwrap(),
            )
        });

        let expected = [
            ("007", "Müller", Some(31.5)),
            ("276000123456789", "Hof Süd", None),
            ("B12", "Müller", Some(-2.25)),
        ];
        assert_eq!(Vec::from_iter(rows), expected, "spelling {at}");
    }
}

#[test]
fn a_spoilt_first_row_is_no_header_and_a_row_of_totals_no_record() {
    let file = one(
        "records",
        "id,age,milk\na,3,#DIV/0!\nb,4,2.5\nc,5,3.5\nTotal,12,6\n",
    );
    let read = table(&file, "").unwrap();
    assert_eq!(
        (
            read.rows(),
            read.number(0, read.column("milk", "").unwrap())
                .unwrap_err()
                .line
        ),
        (3, Some(2))
    );

    assert_eq!(
        findings(
            &load(DatasetKind::Phenotypes, &file, "")
                .unwrap()
                .report
                .warnings,
            "line_skipped"
        ),
        ["Total 12 6"]
    );
}

#[test]
fn broken_and_oversized_tables_are_refused_at_their_line() {
    let refusal = |bytes: Vec<u8>| {
        table(&one("records", bytes), "")
            .map(drop)
            .map_err(|problem| (problem.code, problem.line))
    };
    assert_eq!(
        refusal("a,b,c\n1,2,3\n4,5\n6,7,8\n".into()),
        Err((Code::InvalidFile, Some(3)))
    );

    assert_eq!(
        refusal("a,b,c\n1,2,3\n4,\"5,6\n7,8,9\n1,2,3\n".into()),
        Err((Code::InvalidFile, Some(3)))
    );
    assert_eq!(
        refusal("1,".repeat(limits::TABLE_COLUMNS + 1).into()),
        Err((Code::TooLarge, Some(1)))
    );

    assert_eq!(
        refusal(gzip(&vec![b'1'; limits::LINE_BYTES + 2]))
            .unwrap_err()
            .0,
        Code::TooLarge
    );
    assert_eq!(
        refusal(gzip(CLEAN.as_bytes())[..50].into()).unwrap_err().0,
        Code::InvalidFile
    );
}

proptest! {
    #![proptest_config(quick(100))]

    #[test]
    fn what_we_write_we_read_back(
        rows in prop::collection::vec(["[a-zé0-9][a-z0-9 ,;'\"|-]{0,6}[a-z]", "[0-9]{1,15}"], 1..20)
    ) {
        let mut written = Table::new("t", &["name", "number"]);
        let mut bytes = Vec::new();
        for row in rows.iter() {
            written.push(row);
        }
        csv_output::write_table(&written, &mut bytes).unwrap();
        let read = table(&one("t", bytes), "").unwrap();
        prop_assert_eq!(
            Vec::from_iter(
                (0..read.rows()).map(|row| [0, 1].map(|at| read.columns[at].get(row).to_string()))
            ),
            rows
        );
    }
}
