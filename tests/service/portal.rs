//! What a breeder reads: scales, percentiles, names, rankings and matings.

use serde_json::{Value, json};

use crate::support::*;
use herdstep::harness::{Client, text_of};

/// A release `r` of the small herd with names, and a portal's client.
fn released() -> (Farm, Client, String) {
    let farm = Farm::new(&[]);
    let pedigree = farm.herd_file("pedigree.csv");
    let name = |at: usize| match at {
        0 => "Name".into(),
        _ if at.is_multiple_of(100) => format!("Störtebeker du Pré {at}"),
        _ => String::new(),
    };
    let lines = pedigree.lines().enumerate();
    let named = String::from_iter(lines.map(|(at, line)| format!("{line},{}\n", name(at))));
    let evaluation =
        farm.evaluate(json!({"pedigree": farm.upload("pedigree", &named).ok().json()["id"]}));
    farm.finish("reliabilities", &json!({"evaluation": evaluation}));

    let release = json!({
        "evaluation": evaluation,
        "base": {"born_from": 2020},
        "cohort": {"born_from": 2023, "sex": "female"},
        "withheld": ["snp_effects", "solutions"],
        "traits": [
            {"trait": "trait1", "label": "Milk", "scale": "pta", "decimals": 2},
            {"trait": "trait2", "lower_is_better": true, "scale": {"mean": 100, "sd": 12}, "decimals": 0},
        ],
    });
    farm.publish("r", release);
    let portal = Client::new(&farm.url, &farm.key("portal"));
    (farm, portal, evaluation)
}

/// Follows the cursors.
fn all_pages(client: &Client, path: &str) -> Vec<Value> {
    let mut found = Vec::new();
    let mut cursor = String::new();
    loop {
        let page = client
            .get(&format!("/v1/releases/r/{path}{cursor}"))
            .ok()
            .json();
        found.extend_from_slice(items(&page["items"]));
        let Some(next) = page["next_cursor"].as_str() else {
            return found;
        };
        cursor = format!("&cursor={next}");
    }
}

fn figure(animal: &Value, component: usize, field: &str) -> f64 {
    animal["values"][component][field].as_f64().unwrap()
}

fn ids<'a>(animals: impl IntoIterator<Item = &'a Value>) -> Vec<String> {
    animals
        .into_iter()
        .map(|animal| text_of(&animal["animal"]))
        .collect()
}

#[test]
fn values_are_shown_ranked_and_found_as_the_whole_table_says() {
    let (farm, portal, evaluation) = released();
    let all = all_pages(&portal, "animals?limit=250");
    let is_in_cohort = |animal: &&Value| {
        animal["sex"] == "female" && animal["birth_date"].as_str() >= Some("2023")
    };
    let cohort = Vec::from_iter(all.iter().filter(is_in_cohort));
    for animal in &cohort {
        let ebv = [0, 1].map(|j| figure(animal, j, "ebv"));
        assert!((figure(animal, 0, "shown") - ebv[0] / 2.0).abs() <= 0.005);
        assert_eq!(
            figure(animal, 1, "shown"),
            (100.0 - 12.0 * ebv[1] / 0.3f64.sqrt()).round()
        );
        assert_eq!(
            figure(animal, 0, "bif_accuracy"),
            1.0 - (1.0 - figure(animal, 0, "reliability")).sqrt()
        );
        for (j, sign) in [(0, 1.0), (1, -1.0)] {
            let worse = cohort
                .iter()
                .filter(|other| sign * figure(other, j, "ebv") < sign * ebv[j]);
            let expected = 100.0 * worse.count() as f64 / (cohort.len() - 1) as f64;
            assert!((figure(animal, j, "percentile") - expected).abs() < 1.0);
        }
    }

    let bands = portal
        .get("/v1/releases/r/percentiles?cohort_born_from=1990")
        .ok()
        .json();
    assert_eq!(
        (&bands["animals"], &bands["bands"][5]["top"]),
        (&json!(600), &json!(10))
    );
    let better = all
        .iter()
        .filter(|animal| figure(animal, 1, "ebv") < figure(&bands["bands"][5], 1, "ebv"));
    assert_eq!(better.count(), 60);
    refused(
        portal.get("/v1/releases/r/percentiles?cohort_born_from=2100"),
        422,
        "invalid_request",
    );

    let mut ranked = all.clone();
    ranked.sort_by(|a, b| figure(a, 1, "ebv").total_cmp(&figure(b, 1, "ebv")));
    let best = &portal.get("/v1/releases/r/ranking?trait=trait2").json()["items"][0];
    assert_eq!(
        (&best["animal"], &best["rank"]),
        (&ranked[0]["animal"], &json!(1))
    );
    ranked.retain(|animal| {
        figure(animal, 0, "shown") >= -0.07
            && figure(animal, 1, "shown") <= 104.0
            && animal["genotyped"] == true
    });
    let mut filtered = all_pages(
        &portal,
        "ranking?trait=trait2&min=trait1:-0.07&max=direct:trait2:104&limit=7",
    );
    filtered.retain(|animal| animal["genotyped"] == true);
    assert!(ranked.len() > 20);
    assert_eq!(ids(&filtered), ids(&ranked));

    let named = all_pages(
        &portal,
        "animals?limit=2&contains=ST%C3%96RTEBEKER%20DUPR%C3%89",
    );
    assert_eq!(
        (named.len(), &named[0]["name"]),
        (6, &json!("Störtebeker du Pré 600"))
    );
    let with_part = all
        .iter()
        .rev()
        .filter(|animal| text_of(&animal["animal"]).contains("0042"));
    assert_eq!(
        ids(&all_pages(&portal, "animals?limit=3&contains=0042")),
        ids(with_part)
    );
    assert_eq!(
        ids(&all_pages(&portal, "animals?limit=1&contains=a0000042")),
        ["A0000042"]
    );

    let sire = all
        .iter()
        .max_by_key(|animal| animal["progeny"].as_u64())
        .unwrap();
    let progeny = all
        .iter()
        .rev()
        .filter(|animal| animal["sire"] == sire["animal"]);
    let path = format!("animals/{}/progeny?limit=4", text_of(&sire["animal"]));
    assert_eq!(ids(&all_pages(&portal, &path)), ids(progeny));

    let calf = &portal
        .json("POST", "/v1/releases/r/predictions", &farm.calf())
        .ok()
        .json()["predictions"][0];
    assert!((figure(calf, 0, "shown") - figure(calf, 0, "ebv") / 2.0).abs() <= 0.005);
    assert!((figure(calf, 0, "percentile") - figure(&all[599], 0, "percentile")).abs() < 5.0);
    let table = farm.table("releases/r/breeding-values");
    assert_eq!(number(&table[1199], "shown"), figure(&all[599], 1, "shown"));

    // A version that says nothing of them keeps the scales, and what is withheld.
    let paths = [
        "animals/A0000600",
        "ranking",
        "overview",
        "breeding-values?format=csv",
    ]
    .map(|path| format!("/v1/releases/r/{path}"));
    let tags = paths
        .each_ref()
        .map(|path| portal.get(path).header("etag").to_string());
    let statuses = || {
        Vec::from_iter(paths.iter().zip(&tags).map(|(path, tag)| {
            portal
                .send("GET", path, &[("if-none-match", tag)], ())
                .status
        }))
    };
    assert_eq!(statuses(), [304; 4]);
    farm.publish("r", json!({"evaluation": evaluation}));
    assert_eq!(statuses(), [200; 4]);
    for table in ["snp-effects", "solutions"] {
        refused(
            portal.get(&format!("/v1/releases/r/{table}")),
            403,
            "forbidden",
        );
        farm.get(&format!("/v1/releases/r/{table}")).ok();
    }
    let overview = portal.get("/v1/releases/r/overview").json();
    assert_eq!(
        (
            &overview["traits"][0]["label"],
            &overview["overview"][0]["snp_peaks"]
        ),
        (&json!("Milk"), &json!([]))
    );
    assert_eq!(
        texts(
            &portal.get("/v1/releases/r/animals/A0000600/changes").json()["causes"],
            "cause"
        ),
        ["parent_values", "base"]
    );
    let older = portal.get("/v1/releases/r/animals/A0000600/changes?since=1");
    refused(older, 422, "invalid_request");
}

#[test]
fn a_mating_gives_what_its_calf_gets_and_the_best_sires_keep_the_limit() {
    let (_farm, portal, _) = released();
    let all = all_pages(&portal, "animals?limit=1000");
    let calves = &all[540..];
    let parents = |role: &str| {
        Vec::from_iter(std::collections::BTreeSet::from_iter(
            calves.iter().map(|calf| text_of(&calf[role])),
        ))
    };
    let mut request = json!({"sires": parents("sire"), "dams": parents("dam")});
    let plan = |request: &Value| portal.json("POST", "/v1/releases/r/matings", request);
    let matings = plan(&request).ok().json()["matings"].clone();
    assert_eq!(
        items(&matings).len(),
        parents("sire").len() * parents("dam").len()
    );

    let animal = |id: &Value| all.iter().find(|animal| animal["animal"] == *id).unwrap();
    assert!(
        calves
            .iter()
            .any(|calf| calf["inbreeding"].as_f64() > Some(0.05))
    );
    for calf in calves {
        let is_its =
            |mating: &&Value| mating["sire"] == calf["sire"] && mating["dam"] == calf["dam"];
        let mating = items(&matings).iter().find(is_its).unwrap();
        let [sire, dam] = ["sire", "dam"].map(|role| animal(&calf[role]));
        assert!(
            (mating["inbreeding"].as_f64().unwrap() - calf["inbreeding"].as_f64().unwrap()).abs()
                < 1e-12
        );
        assert_eq!(
            figure(mating, 1, "ebv"),
            (figure(sire, 1, "ebv") + figure(dam, 1, "ebv")) / 2.0
        );
        assert_eq!(
            mating["genomic_inbreeding"].is_number(),
            sire["genotyped"] == true && dam["genotyped"] == true
        );
    }

    request["max_inbreeding"] = json!(0.06);
    request["best"] = json!({"sires": 2, "trait": "trait2"});
    let is_allowed = |mating: &&Value| {
        ["inbreeding", "genomic_inbreeding"]
            .iter()
            .all(|by| mating[by].as_f64() <= Some(0.06))
    };
    let mut expected = Vec::new();
    for dam in parents("dam") {
        let mut hers = Vec::from_iter(
            items(&matings)
                .iter()
                .filter(is_allowed)
                .filter(|mating| mating["dam"] == dam),
        );
        hers.sort_by(|a, b| figure(a, 1, "ebv").total_cmp(&figure(b, 1, "ebv")));
        expected.extend(hers.into_iter().take(2));
    }
    assert!(items(&matings).iter().any(|mating| !is_allowed(&mating)));
    assert_eq!(plan(&request).ok().json()["matings"], json!(expected));

    request["dams"] = json!(["A0000002", "nobody"]);
    assert_eq!(
        refused(plan(&request), 422, "invalid_request")["animals"],
        json!(["nobody"])
    );
}
