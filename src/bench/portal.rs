//! What a breeders' portal asks of a national release, one request at a time.

use serde_json::{Value, json};

use super::harness::Client;
use super::measure::{heading, row, timed};
use super::serving::Stage;
use crate::genetics::inputs::data::Table;
use crate::genetics::simulation::Simulation;
use crate::numerics::statistics::quantile;
use crate::problem::Result;

const RELEASE: &str = "/v1/releases/bench";

fn id_of(number: usize) -> String {
    format!("A{number:07}")
}

/// A farm's prefix and a call name, of about the length that herdbooks have.
fn name_of(number: usize) -> String {
    let syllables = [
        "bel", "dor", "fen", "ka", "lin", "mar", "ros", "tan", "vik", "wen",
    ];
    let word = |digits: usize| {
        let digits = format!("{digits:04}").into_bytes().into_iter();
        String::from_iter(digits.map(|digit| syllables[usize::from(digit - b'0')]))
    };
    format!("{} {}", word(number % 9973), word(number / 9973))
}

fn add_names(pedigree: &mut Table) {
    let names = (1..=pedigree.rows()).map(name_of).collect();
    pedigree.header.push("name".into());
    pedigree.columns.push(names);
}

/// The first request may have to load or compute what the later ones find in memory.
fn report(case: &str, turns: usize, request: impl Fn(usize)) {
    let times = Vec::from_iter((0..=turns).map(|turn| 1e3 * timed(|| request(turn)).1));
    row!(
        "{case} | {:.1} | {:.1} | {:.1}",
        times[0],
        quantile(&times[1..], 0.5),
        quantile(&times[1..], 0.99)
    );
}

fn youngest_genotyped(client: &Client, sex: &str, count: usize) -> Vec<Value> {
    let path = format!("{RELEASE}/animals?contains=a&limit=5000");
    let page = client.get(&path).ok().json();
    let animals = page["items"].as_array().into_iter().flatten();
    let wanted = animals.filter(|animal| animal["sex"] == sex && animal["genotyped"] == true);
    let ids = Vec::from_iter(wanted.take(count).map(|animal| animal["animal"].clone()));
    assert_eq!(ids.len(), count);
    ids
}

fn reads(client: &Client, animals: usize) {
    let number = |turn: usize| 1 + (104_729 * turn + 7919) % animals;
    let get = |path: String| drop(client.get(&format!("{RELEASE}/{path}")).ok());
    let sire_of = |turn: usize| {
        let path = format!("{RELEASE}/animals/{}", id_of(animals - 997 * turn % 5000));
        let sire = client.get(&path).ok().json()["sire"].clone();
        sire.as_str().map_or(id_of(1), String::from)
    };
    let sires = Vec::from_iter((0..=200).map(sire_of));

    report("An animal", 200, |turn| {
        get(format!("animals/{}", id_of(number(turn))))
    });
    report("A page of a sire's progeny", 200, |turn| {
        get(format!("animals/{}/progeny", sires[turn]))
    });
    report("Search by an identifier's last five digits", 200, |turn| {
        get(format!(
            "animals?limit=30&contains={}",
            &id_of(number(turn))[3..]
        ))
    });
    report("Search by a whole name, in capitals", 200, |turn| {
        let name = name_of(number(turn)).to_uppercase().replace(' ', "+");
        get(format!("animals?limit=30&contains={name}"))
    });
    report("A search that finds nothing", 200, |turn| {
        get(format!("animals?limit=30&contains=marros{turn}"))
    });
    report(
        "The best 30 bulls within limits on two traits",
        200,
        |turn| {
            let least = turn as f64 / 1000.0;
            get(format!(
                "ranking?limit=30&sex=male&min=trait2:{least}&max=trait1:100"
            ))
        },
    );
}

fn matings(client: &Client) {
    let path = format!("{RELEASE}/matings");
    let mut request = json!({
        "sires": youngest_genotyped(client, "male", 100),
        "dams": youngest_genotyped(client, "female", 1000),
    });
    report("All matings of 100 sires and 1,000 dams", 10, |_| {
        client.json("POST", &path, &request).ok();
    });

    request["best"] = json!({"sires": 3});
    request["max_inbreeding"] = json!(0.0625);
    report("The best three of those sires for each dam", 10, |_| {
        client.json("POST", &path, &request).ok();
    });
}

pub fn run(full: bool) -> Result<()> {
    let (animals, snps) = if full {
        (5_000_000, 42_000)
    } else {
        (100_000, 4200)
    };
    let simulation = Simulation {
        animals,
        genotyped: 10_000,
        genotype_youngest: true,
        snps,
        traits: 2,
        years: 20,
        sire_family: 200,
        recorded: 0.1,
        ..Simulation::default()
    };
    let mut herd = simulation.run()?;
    add_names(&mut herd.pedigree);
    let stage = Stage::of(herd, &[("HERDSTEP_REQUESTS_PER_SECOND", "0")])?;

    let client = &stage.service.client;
    let evaluation = client.finish("evaluations", &stage.request)["id"].clone();
    let uncalibrated = json!({"evaluation": evaluation, "calibrate": false});
    client.finish("reliabilities", &uncalibrated);
    let release = json!({"evaluation": evaluation});
    let (_, publishing) = timed(|| client.json("PUT", RELEASE, &release).ok());

    heading(
        &format!(
            "{animals} animals with names and two traits, 10000 × {snps} SNPs. Publishing took \
             {publishing:.1} s."
        ),
        "Request | The first, ms | p50 | p99",
    );
    reads(client, animals);
    matings(client);
    Ok(())
}
