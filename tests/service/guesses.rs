//! Guesses are shown and can be overruled for each file, and alleles are never taken on trust in
//! silence.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

fn codes(warnings: &Value) -> Vec<&str> {
    items(warnings)
        .iter()
        .map(|warning| warning["code"].as_str().unwrap())
        .collect()
}

#[test]
fn the_api_and_the_command_show_guesses_and_take_options_for_one_file() {
    let farm = Farm::new(&[]);
    let pedigree = "ID,Ewe,Ram\na,*,*\nb,*,*\nc,a,b\n";
    let upload = |query: &str| {
        farm.send(
            "POST",
            &format!("/v1/datasets?kind=pedigree&name=p.csv{query}"),
            &[],
            pedigree,
        )
    };

    let sire_column = |query: &str| {
        let report = upload(query).ok().json();
        let guess = items(&report["report"]["guesses"])
            .iter()
            .find(|guess| guess["option"] == "sire_column")
            .unwrap();
        json!([guess["value"], guess["given"]])
    };

    assert_eq!(sire_column(""), json!(["Ram", false]));
    assert_eq!(
        sire_column("&option=p.csv:sire_column=2&option=p.csv:dam_column=3"),
        json!(["Ewe", true])
    );
    refused(
        upload("&option=other.csv:sire_column=2"),
        422,
        "invalid_request",
    );
    refused(upload("&option=p.csv:sire=2"), 422, "invalid_request");

    let animal = json!({"name": "animal", "genetic": true, "column": "id", "covariance": [[1]]});
    let model = json!({"traits": ["y"], "random": [animal], "residual": [[2]]});
    let request = json!({"pedigree": "p.csv", "phenotypes": "r.csv", "model": model}).to_string();
    let in_utf16 = Vec::from_iter(
        "\u{feff}"
            .encode_utf16()
            .chain(request.encode_utf16())
            .flat_map(u16::to_le_bytes),
    );
    fs::write(farm.path("request.json"), in_utf16).unwrap();
    fs::write(farm.path("p.csv"), pedigree).unwrap();
    fs::write(farm.path("r.csv"), "id,y\nb,1\nb,1\nc,3\n").unwrap();

    let ran = herdstep(
        farm.folder.path(),
        "run request.json --option r.csv:identical_rows=drop",
    );
    let said = String::from_utf8_lossy(&ran.stderr);
    assert!(
        said.contains("sire_column=Ram") && said.contains("identical_rows=drop (as given)"),
        "{said}"
    );
    assert_eq!(
        read_json(&farm.path("results/report.json"))["counts"]["records"],
        2
    );
}

/// The calf's digits as a VCF, which counts the other allele at the SNPs that `is_swapped` accepts.
fn as_vcf(farm: &Farm, is_swapped: impl Fn(usize) -> bool) -> String {
    let calf = farm.calf();
    let map = fs::read_to_string(farm.path("herd/genotypes.map")).unwrap();
    let mut vcf = String::from(
        "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tcalf\n",
    );
    for (snp, (line, digit)) in map
        .lines()
        .skip(1)
        .zip(calf["animals"][0]["genotype"].as_str().unwrap().chars())
        .enumerate()
    {
        let call = match (digit, is_swapped(snp)) {
            ('0', false) | ('2', true) => "0/0",
            ('2', false) | ('0', true) => "1/1",
            ('1', _) => "0/1",
            _ => "./.",
        };
        vcf += &format!(
            "1\t{snp}\t{}\tA\tG\t.\t.\t.\tGT\t{call}\n",
            line.split(' ').next().unwrap()
        );
    }

    vcf
}

#[test]
fn against_an_evaluation_without_letters_a_swapped_vcf_is_refused_and_a_right_one_says_so() {
    let farm = Farm::with_herd("--animals 600 --genotyped 200 --snps 3000", &[]);
    let without_map = farm
        .upload_files(
            "/v1/datasets?kind=genotypes",
            &[farm.path("herd/genotypes.txt")],
        )
        .ok()
        .json();

    for changes in [json!({}), json!({"genotypes": [without_map["id"]]})] {
        let path = format!("/v1/evaluations/{}/predictions", farm.evaluate(changes));
        let predict =
            |query: &str, vcf: String| farm.send("POST", &format!("{path}{query}"), &[], vcf);
        let value = |answer: &Value| {
            answer["predictions"][0]["values"][0]["ebv"]
                .as_f64()
                .unwrap()
        };

        let right = predict("", as_vcf(&farm, |_| false)).ok().json();
        assert!(codes(&right["warnings"]).contains(&"alleles_not_verified"));
        assert!(codes(&right["predictions"][0]["warnings"]).contains(&"alleles_not_verified"));

        refused(predict("", as_vcf(&farm, |_| true)), 422, "invalid_data");
        refused(
            predict("", as_vcf(&farm, |snp| snp % 2 == 0)),
            422,
            "invalid_data",
        );
        let turned = predict("?counted_allele=other", as_vcf(&farm, |_| true))
            .ok()
            .json();
        assert_eq!(value(&turned), value(&right));
    }
}
