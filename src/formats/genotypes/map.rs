//! Lists of SNPs: PLINK's map and bim, BLUPF90's map, and Illumina's SNP map.

use crate::formats::lines::Lines;
use crate::formats::table::delimited::Delimiter;
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::inputs::genotypes::{Chip, Snp};
use crate::guess::Notes;
use crate::problem::{Problem, Result};

/// A title or a line `sep=` may take so many lines above the header.
const LINES_ABOVE: usize = 2;

#[derive(Clone, Copy)]
struct Columns {
    name: usize,
    chromosome: usize,
    position: usize,
}

/// The order of the columns where a map has no header.
#[derive(Clone, Copy)]
pub enum Order {
    /// Chromosome, name, centimorgans (which may be left out), position and, in a bim, two alleles.
    Plink,
    /// The SNP's number, chromosome, position and perhaps its name.
    Blupf90,
}

fn header_columns(line: &str) -> Option<(Delimiter, Columns)> {
    let delimiter = Delimiter::detect(&[line.get(..2000).unwrap_or(line).to_string()]);
    let fields: Vec<String> = delimiter
        .split(line.trim_start_matches('#'))
        .take(20)
        .map(str::to_lowercase)
        .collect();
    let find = |names: &[&str]| {
        fields
            .iter()
            .position(|field| names.contains(&field.as_str()))
    };

    let columns = Columns {
        name: find(&["snp_id", "name", "snp", "snp name", "snp_name", "marker"])?,
        chromosome: find(&["chr", "chrom", "chromosome"])?,
        position: find(&["pos", "position", "bp"])?,
    };
    find(&["sample id"])
        .is_none()
        .then_some((delimiter, columns))
}

pub(super) fn has_header(line: &str) -> bool {
    header_columns(line).is_some()
}

pub(super) fn read(source: &Source, options: &ReadOptions, notes: &mut Notes) -> Result<Chip> {
    read_in_order(source, Order::Plink, options, notes)
}

pub fn read_in_order(
    source: &Source,
    order: Order,
    options: &ReadOptions,
    notes: &mut Notes,
) -> Result<Chip> {
    let first_lines = crate::formats::table::delimited::sample(source, options, LINES_ABOVE + 1)?;
    let header = first_lines
        .iter()
        .enumerate()
        .find_map(|(at, line)| Some((at, header_columns(line)?)));

    let mut lines = Lines::open(source, options)?;
    if let Some((above, _)) = header {
        for _ in 0..above {
            lines.next_filled()?;
            lines.skip("above the table");
        }
        lines.next_filled()?;
    }

    let mut chip = Chip::default();
    while lines.next_uncommented()? {
        let delimiter = header.map_or(Delimiter::Blanks, |(_, (delimiter, _))| delimiter);
        let fields: Vec<&str> = delimiter.split(lines.text()).take(20).collect();
        let columns = match (header, order) {
            (Some((_, (_, columns))), _) => columns,
            (None, Order::Plink) => Columns {
                name: 1,
                chromosome: 0,
                position: if fields.len() == 3 { 2 } else { 3 },
            },
            (None, Order::Blupf90) => Columns {
                name: if fields.len() > 3 { 3 } else { 0 },
                chromosome: 1,
                position: 2,
            },
        };

        let has_alleles = header.is_none() && fields.len() == 6;
        if fields.len() <= columns.name.max(columns.chromosome).max(columns.position)
            || (source.has_extension("bim") && !has_alleles)
        {
            let detail = format!(
                "this line of a SNP map has {} fields, which is not what the format has",
                fields.len()
            );
            return Err(lines.fault(detail));
        }

        let added =
            snp(&fields, columns, has_alleles).and_then(|snp| chip.push(fields[columns.name], snp));
        added
            .and_then(|()| limits::check_snps(chip.len()))
            .map_err(|problem| lines.here(problem))?;
    }

    notes.append(lines.into_notes());
    Ok(chip)
}

fn snp(fields: &[&str], columns: Columns, has_alleles: bool) -> Result<Snp> {
    let text = fields[columns.position];
    let Some(position) = text
        .parse::<f64>()
        .ok()
        .filter(|position| position.is_finite())
    else {
        return Err(Problem::file("this position is not a number")
            .in_column(columns.position + 1)
            .with_value(text));
    };

    let allele = |at: usize| match fields.get(at) {
        Some(allele) if has_alleles && !matches!(*allele, "0" | "." | "N") => allele.to_uppercase(),
        _ => String::new(),
    };
    Ok(Snp {
        chromosome: fields[columns.chromosome].into(),
        position: Some(position as i64),
        alleles: [allele(4), allele(5)],
    })
}
