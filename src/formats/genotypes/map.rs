//! Lists of SNPs: PLINK's map and bim, BLUPF90's map, and Illumina's SNP map.

use crate::formats::lines::Lines;
use crate::formats::table::delimited::Delimiter;
use crate::formats::{ReadOptions, Source, limits};
use crate::genetics::genotypes::{Chip, Snp};
use crate::problem::Result;

/// The columns of name, chromosome and position, if the line is a header.
fn header_columns(line: &str) -> Option<(Delimiter, [usize; 3])> {
    let delimiter = Delimiter::detect(&[line.get(..2000).unwrap_or(line).to_string()]);
    let fields: Vec<String> = delimiter.split(line).take(20).map(str::to_lowercase).collect();
    let find = |names: &[&str]| fields.iter().position(|field| names.contains(&field.as_str()));
    let columns = [
        find(&["snp_id", "name", "snp", "snp name"])?,
        find(&["chr", "chrom", "chromosome"])?,
        find(&["pos", "position", "bp"])?,
    ];
    find(&["sample id"]).is_none().then_some((delimiter, columns))
}

pub fn has_header(line: &str) -> bool {
    header_columns(line).is_some()
}

/// Without a header: chromosome, name, centimorgans (which may be left out), position and, in a bim, two alleles.
pub fn read(source: &Source, options: &ReadOptions) -> Result<Chip> {
    let (mut lines, mut chip, mut header) = (Lines::open(source, options.encoding.as_deref())?, Chip::default(), None);
    if lines.next_filled()? {
        header = header_columns(lines.text());
        if header.is_none() {
            lines.hold();
        }
    }
    while lines.next_filled()? {
        let fields: Vec<&str> =
            header.map_or(Delimiter::Blanks, |(delimiter, _)| delimiter).split(lines.text()).take(20).collect();
        let [name, chromosome, position] =
            header.map_or([1, 0, if fields.len() == 3 { 2 } else { 3 }], |(_, columns)| columns);
        let is_bim = header.is_none() && fields.len() == 6;
        if fields.len() <= name.max(chromosome).max(position) || (source.has_extension("bim") && !is_bim) {
            return Err(lines.fault(format!(
                "this line of a SNP map has {} fields, which is not what the format has",
                fields.len()
            )));
        }
        let place = fields[position].parse::<f64>().ok().filter(|place| place.is_finite());
        let place = place.ok_or_else(|| {
            lines.fault("this position is not a number").in_column(position + 1).with_value(fields[position])
        })?;
        let allele = |at: usize| {
            fields
                .get(at)
                .filter(|allele| is_bim && !matches!(**allele, "0" | "."))
                .map_or(String::new(), |allele| allele.to_uppercase())
        };
        let snp = Snp {
            chromosome: fields[chromosome].into(),
            position: Some(place as i64),
            alleles: [allele(4), allele(5)],
        };
        chip.push(fields[name], snp)
            .and_then(|()| limits::check_calls(0, chip.len()))
            .map_err(|problem| lines.here(problem))?;
    }
    Ok(chip)
}
