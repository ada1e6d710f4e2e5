//! Interbull's lists of codes. They grow, so a code outside them is a warning and no error.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::ExportSettings;
use crate::problem::some_of;
use crate::warning::Warning;

const BREEDS_OF_EVALUATION: &str = "BSW GUE HOL JER RDC SIM";
const TRAITS: &str = "\
    mil fat pro scs mas dlo dce mce dsb msb hco crc cc1 cc2 int msp tem sta cwi \
    bde ang ran rwi rls rlr fan fua ruh ruw usu ude ftp ftl rtp ocs ous ofl loc bcs hde ofr oru \
    thp hoa rle uba cma";
const TYPES_OF_PROOF: &str = "00 11 12 13 21 22 23 24";
const STATUSES: &str = "00 10 15 20";

/// ISO 3166-1, and the populations that several countries evaluate together.
const COUNTRIES: &str = "\
    ABW AFG AGO AIA ALA ALB AND ARE ARG ARM ASM ATA ATF ATG AUS AUT AZE BDI BEL BEN BES BFA BGD \
    BGR BHR BHS BIH BLM BLR BLZ BMU BOL BRA BRB BRN BTN BVT BWA CAF CAN CCK CHE CHL CHN CIV CMR \
    COD COG COK COL COM CPV CRI CUB CUW CXR CYM CYP CZE DEU DJI DMA DNK DOM DZA ECU EGY ERI ESH \
    ESP EST ETH FIN FJI FLK FRA FRO FSM GAB GBR GEO GGY GHA GIB GIN GLP GMB GNB GNQ GRC GRD GRL \
    GTM GUF GUM GUY HKG HMD HND HRV HTI HUN IDN IMN IND IOT IRL IRN IRQ ISL ISR ITA JAM JEY JOR \
    JPN KAZ KEN KGZ KHM KIR KNA KOR KWT LAO LBN LBR LBY LCA LIE LKA LSO LTU LUX LVA MAC MAF MAR \
    MCO MDA MDG MDV MEX MHL MKD MLI MLT MMR MNE MNG MNP MOZ MRT MSR MTQ MUS MWI MYS MYT NAM NCL \
    NER NFK NGA NIC NIU NLD NOR NPL NRU NZL OMN PAK PAN PCN PER PHL PLW PNG POL PRI PRK PRT PRY \
    PSE PYF QAT REU ROU RUS RWA SAU SDN SEN SGP SGS SHN SJM SLB SLE SLV SMR SOM SPM SRB SSD STP \
    SUR SVK SVN SWE SWZ SXM SYC SYR TCA TCD TGO THA TJK TKL TKM TLS TON TTO TUN TUR TUV TWN TZA \
    UGA UKR UMI URY USA UZB VAT VCT VEN VGB VIR VNM VUT WLF WSM YEM ZAF ZMB ZWE \
    DEA DFS FRR FRM CHR 840";

fn is_among(list: &str, code: &str) -> bool {
    list.split_whitespace().any(|listed| listed == code)
}

/// A breed's initial, the birth year, B or C for bulls or cows, B, C or E for born, calving or
/// evaluated, and the year in which the base was set: H10CB15.
fn is_base_code(code: &str) -> bool {
    match code.as_bytes() {
        [breed, a, b, b'B' | b'C', b'B' | b'C' | b'E', c, d] => {
            breed.is_ascii_uppercase() && [a, b, c, d].iter().all(|digit| digit.is_ascii_digit())
        }
        _ => false,
    }
}

/// The codes that the written lines had.
#[derive(Default)]
pub struct CodesSeen {
    /// For each field, those outside its list.
    outside: BTreeMap<&'static str, BTreeSet<String>>,
    countries: HashSet<String>,
}

impl CodesSeen {
    fn note(&mut self, field: &'static str, code: &str, is_listed: bool) {
        if !is_listed {
            self.outside.entry(field).or_default().insert(code.into());
        }
    }

    pub fn status(&mut self, code: &str) {
        self.note("status", code, is_among(STATUSES, code));
    }

    pub fn type_of_proof(&mut self, code: &str) {
        self.note("type of proof", code, is_among(TYPES_OF_PROOF, code));
    }

    pub fn identifier(&mut self, id: &str) {
        let country: String = id.chars().skip(3).take(3).collect();
        if !self.countries.contains(&country) {
            self.note(
                "country in an identifier",
                &country,
                is_among(COUNTRIES, &country),
            );
            self.countries.insert(country);
        }
    }

    pub fn settings(&mut self, settings: &ExportSettings) {
        if let Some(breed) = &settings.breed {
            self.note(
                "breed of evaluation",
                breed,
                is_among(BREEDS_OF_EVALUATION, breed),
            );
        }

        for country in settings.population.iter().chain(&settings.country) {
            self.note(
                "population or country",
                country,
                is_among(COUNTRIES, country),
            );
        }

        for of_trait in settings.traits.values() {
            self.note("trait", &of_trait.code, is_among(TRAITS, &of_trait.code));
        }
        if let Some(base) = &settings.base_code {
            self.note("base code", base, is_base_code(base));
        }

        if let Some(rule) = &settings.publication.code {
            self.note("publication code", rule, is_among("Y N P", rule));
        }
    }

    pub fn into_warnings(self) -> impl Iterator<Item = Warning> {
        self.outside.into_iter().map(|(field, codes)| {
            let detail = format!(
                "Interbull's list of codes for the {field} does not have {}",
                some_of(&Vec::from_iter(codes))
            );
            Warning::new("code_not_listed", detail)
        })
    }
}
