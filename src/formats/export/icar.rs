//! ICAR Animal Data Exchange: a collection of breeding value resources, all on one page.

use std::io::Write;

use serde_json::{Value, json};

use super::{Evidence, Export, ExportFile};
use crate::problem::{Problem, Result};

pub fn write(export: &Export, out: &mut dyn Write) -> Result<()> {
    if export.is_deregressed {
        let detail = "ICAR's resource is for breeding values, not for deregressed proofs";
        return Err(Problem::request("deregression", detail));
    }

    let settings = export.settings;
    let [animal_scheme, trait_scheme] = [&settings.animal_scheme, &settings.trait_scheme]
        .map(|scheme| scheme.as_deref().unwrap_or("herdstep"));
    let mut count = 0;
    out.write_all(b"{\"member\":[")?;
    for node in export.population.animals() {
        let kind = match export.evidence[node] {
            Evidence {
                has_genotype: true, ..
            } => "GenomicBreedingValue",
            Evidence {
                has_records_or_progeny: true,
                ..
            } => "BreedingValue",
            _ => "ParentAverageBreedingValue",
        };

        let values = export
            .entries(ExportFile::Icar, node)
            .map(|(component, entry)| {
                let label = settings
                    .traits
                    .get(&component.trait_name)
                    .map_or(&component.trait_name, |of_trait| &of_trait.code);
                let mut value = json!({
                    "traitLabel": {"id": label, "scheme": trait_scheme},
                    "calculationType": kind,
                    "value": entry.value,
                });
                if let Some(reliability) = entry.reliability {
                    value["reliability"] = reliability.into();
                }
                value
            });

        let values: Vec<Value> = values.collect();
        let id = export.population.ids.get(node);
        if values.is_empty() {
            continue;
        }

        let resource = json!({
            "resourceType": "icarBreedingValueResource",
            "id": format!("{}/{id}", export.version),
            "animal": {"id": id, "scheme": animal_scheme},
            "base": {
                "id": settings.base_code.as_ref().unwrap_or(&export.version),
                "scheme": trait_scheme,
            },
            "version": export.version,
            "breedingValues": values,
        });
        write!(out, "{}\n{resource}", if count == 0 { "" } else { "," })?;
        count += 1;
    }

    Ok(writeln!(
        out,
        "],\"view\":{}}}",
        json!({"totalItems": count, "totalPages": 1, "pageSize": count, "currentPage": 1})
    )?)
}
