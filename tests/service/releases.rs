//! Publishing, and what a portal then gets.

use serde_json::{Value, json};

use crate::support::*;
use herdstep::harness::{Client, text_of};

fn float(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

#[test]
fn a_base_shifts_values_and_predictions_and_rankings_follow_their_filters() {
    let farm = Farm::new(&[]);
    let id = farm.evaluate(json!({}));
    let predict = |path: &str| {
        farm.json("POST", &format!("/v1/{path}/predictions"), &farm.calf())
            .ok()
            .json()["predictions"][0]
            .clone()
    };

    let early = predict(&format!("evaluations/{id}"));
    assert!(
        early["values"][0]["reliability"].is_null()
            && items(&early["warnings"])
                .iter()
                .any(|warning| warning["code"] == "no_reliabilities")
    );
    farm.finish("reliabilities", &json!({"evaluation": id}));
    farm.publish(
        "spring",
        json!({"evaluation": id, "base": {"born_from": 2020, "born_to": 2020, "sex": "female"}}),
    );

    let evaluated = farm.table(&format!("evaluations/{id}/breeding-values"));
    let shown = farm.table("releases/spring/breeding-values");
    let base = shown.iter().filter(|row| {
        row["trait"] == "trait1" && row["sex"] == "female" && row["birth_date"].starts_with("2020")
    });
    assert!(
        base.clone().count() > 10 && base.map(|row| number(row, "ebv")).sum::<f64>().abs() < 1e-9
    );

    let shift = number(&evaluated[0], "ebv") - number(&shown[0], "ebv");
    let calf = predict("releases/spring");
    assert!(
        shift.abs() > 0.01
            && (float(&early["values"][0]["ebv"]) - float(&calf["values"][0]["ebv"]) - shift).abs()
                < 1e-12
    );
    assert!((0.05..0.9).contains(&float(&calf["values"][0]["reliability"])));

    let reliabilities = farm.table("releases/spring/reliabilities");
    let wanted = |(row, known): &(&Row, &Row)| {
        row["trait"] == "trait2"
            && row["sex"] == "male"
            && row["birth_date"].as_str() >= "2019"
            && number(known, "reliability") >= 0.2
    };

    let mut expected: Vec<&Row> = shown
        .iter()
        .zip(&reliabilities)
        .filter(wanted)
        .map(|(row, _)| row)
        .collect();
    expected.sort_by(|a, b| number(b, "ebv").total_cmp(&number(a, "ebv")));

    let query = "/v1/releases/spring/ranking\
        ?trait=trait2&sex=male&born_from=2019&min_reliability=0.2&limit=4";
    let first = farm.get(query).ok().json();
    let second = farm
        .get(&format!(
            "{query}&cursor={}",
            text_of(&first["next_cursor"])
        ))
        .ok()
        .json();

    let found = items(&first["items"])
        .iter()
        .chain(items(&second["items"]))
        .map(|animal| text_of(&animal["animal"]));
    assert_eq!(
        Vec::from_iter(found),
        Vec::from_iter(expected[..8].iter().map(|row| row["animal"].clone()))
    );

    assert_eq!(
        items(
            &farm
                .get("/v1/releases/spring/animals?search=A000012")
                .json()["items"]
        )
        .len(),
        10
    );
}

#[test]
fn a_file_is_predicted_by_snp_name_and_one_bad_animal_spares_the_others() {
    let farm = Farm::new(&[]);
    let path = format!("/v1/evaluations/{}/predictions", farm.evaluate(json!({})));
    let genotype = text_of(&farm.calf()["animals"][0]["genotype"]);
    let animals = json!({
        "animals": [{"id": "short", "genotype": "012"}, {"id": "new", "genotype": genotype}],
    });
    let listed = farm.json("POST", &path, &animals).ok().json()["predictions"].clone();
    assert!(
        listed[0]["error"]["detail"]
            .as_str()
            .unwrap()
            .contains("400")
            && listed[1]["error"].is_null()
    );

    let header: String = (1..=400).rev().map(|snp| format!(",snp{snp}")).collect();
    let calls: String = genotype
        .chars()
        .rev()
        .map(|call| format!(",{call}"))
        .collect();
    let from_file = farm
        .send("POST", &path, &[], format!("id{header}\nnew{calls}\n"))
        .ok()
        .json();
    assert_eq!(from_file["predictions"][0]["values"], listed[1]["values"]);
}

#[test]
fn an_embargo_holds_a_rollback_restores_and_every_replica_agrees_at_once() {
    let farm = Farm::new(&[]);
    let replica = farm.join("serve", &[("HERDSTEP_WORKERS", "0")]);
    let portal = Client::new(&replica.client.url, &farm.key("portal"));
    let old = farm.evaluate(json!({}));
    let new = farm.evaluate(json!({"method": {"name": "pblup"}}));
    let value = |client: &Client, path: &str| {
        client
            .get(&format!("/v1/{path}/animals/A0000500"))
            .ok()
            .json()["values"]
            .clone()
    };
    let shows =
        |id: &str| value(&portal, "releases/r") == value(&farm, &format!("evaluations/{id}"));

    farm.publish(
        "r",
        json!({"evaluation": old, "embargo_until": "2999-01-01T00:00:00Z"}),
    );
    refused(
        portal.get("/v1/releases/r/breeding-values"),
        404,
        "not_found",
    );

    assert_eq!(portal.get("/v1/releases").json()["items"], json!([]));
    farm.publish("r", json!({"evaluation": old}));
    farm.publish(
        "r",
        json!({"evaluation": new, "embargo_until": "2999-01-01T00:00:00Z"}),
    );
    assert!(shows(&old) && !portal.get("/v1/releases/r").text().contains(&new));
    assert_eq!(
        items(&portal.get("/v1/releases/r/animals/A0000500/history").json()["items"]).len(),
        1
    );

    farm.publish(
        "r",
        json!({
            "evaluation": new,
            "embargo_until": chrono::Utc::now() + chrono::Duration::milliseconds(500),
        }),
    );
    eventually(|| shows(&new));
    farm.json("POST", "/v1/releases/r/rollback", &json!({}))
        .ok();
    assert!(shows(&old) && !shows(&new));
    portal
        .json("POST", "/v1/releases/r/predictions", &farm.calf())
        .ok();
    refused(
        farm.send("DELETE", &format!("/v1/evaluations/{old}"), &[], ()),
        409,
        "in_use",
    );

    let compare = |earlier: &str| {
        farm.get(&format!("/v1/evaluations/{new}/comparison/{earlier}"))
            .ok()
            .json()["comparisons"][0]
            .clone()
    };
    assert!(
        (float(&compare(&new)["slope"]) - 1.0).abs() < 1e-12
            && compare(&new)["entered_top"] == json!([])
    );
    assert!(
        (0.7..0.999).contains(&float(&compare(&old)["correlation"]))
            && compare(&old)["entered_top"] != json!([])
    );
}

#[test]
fn only_an_admin_changes_the_reliabilities_that_a_release_shows() {
    let farm = Farm::new(&[]);
    let analyst = Client::new(&farm.url, &farm.key("analyst"));
    let id = farm.evaluate(json!({}));
    let compute = |client: &Client, method: &str| {
        let request = json!({"evaluation": id, "method": method, "calibrate": false});
        text_of(&client.finish("reliabilities", &request)["id"])
    };

    let shown = || {
        let animal = farm.get("/v1/releases/r/animals/A0000500").ok().json();
        let calf = farm
            .json("POST", "/v1/releases/r/predictions", &farm.calf())
            .ok()
            .json();
        (farm.table("releases/r/reliabilities"), animal, calf)
    };

    let values_of =
        |reliabilities: &str| farm.table(&format!("reliabilities/{reliabilities}/values"));
    let delete = |reliabilities: &str| {
        analyst.send(
            "DELETE",
            &format!("/v1/reliabilities/{reliabilities}"),
            &[],
            (),
        )
    };

    // A version without any takes the first, whoever asks for them.
    farm.publish("r", json!({"evaluation": id}));
    let first = compute(&analyst, "exact");
    let at_first = shown();
    assert_eq!(at_first.0, values_of(&first));

    let second = compute(&analyst, "blended");
    assert_ne!(values_of(&second), at_first.0);
    assert_eq!(shown(), at_first);
    assert_eq!(
        farm.table(&format!("evaluations/{id}/reliabilities")),
        values_of(&second)
    );
    assert!(text_of(&refused(delete(&first), 409, "in_use")["detail"]).contains("the release r"));

    // Publishing again is how an admin accepts them. The version before keeps its own.
    farm.publish("r", json!({"evaluation": id}));
    assert_eq!(shown().0, values_of(&second));
    refused(delete(&first), 409, "in_use");
    farm.publish("r", json!({"evaluation": id, "reliabilities": first}));
    assert_eq!(shown(), at_first);

    let third = compute(&farm, "direct");
    assert_eq!(shown().0, values_of(&third));
    delete(&first).ok();

    let audit = farm.get("/v1/audit").json();
    let changes = items(&audit["items"])
        .iter()
        .rev()
        .filter(|entry| entry["action"] == "show_reliabilities");
    let changes = Vec::from_iter(
        changes.map(|entry| [&entry["actor_name"], &entry["detail"]["reliabilities"]].map(text_of)),
    );
    assert_eq!(changes[0], ["analyst", &first]);
    assert_eq!(changes[1..], [["admin", &third]; 3]);
}

#[test]
fn publishing_again_warns_of_a_base_and_reliabilities_that_are_lost() {
    let farm = Farm::new(&[]);
    let [old, new] =
        [json!({}), json!({"method": {"name": "pblup"}})].map(|change| farm.evaluate(change));
    farm.finish("reliabilities", &json!({"evaluation": old}));
    let codes = |release: Value| {
        Vec::from_iter(
            items(&release["warnings"])
                .iter()
                .map(|warning| text_of(&warning["code"])),
        )
    };
    let publish = |request: Value| codes(farm.json("PUT", "/v1/releases/r", &request).ok().json());
    let base = json!({"born_from": 2022});

    assert!(publish(json!({"evaluation": old, "base": base})).is_empty());
    assert_eq!(
        publish(json!({"evaluation": new})),
        ["base_dropped", "reliabilities_dropped"]
    );
    assert_eq!(
        farm.table("releases/r/breeding-values"),
        farm.table(&format!("evaluations/{new}/breeding-values"))
    );

    assert!(
        codes(
            Client::new(&farm.url, &farm.key("portal"))
                .get("/v1/releases/r")
                .json()
        )
        .is_empty()
    );

    farm.json("POST", "/v1/releases/r/rollback", &json!({}))
        .ok();
    assert_eq!(
        publish(json!({"evaluation": new, "base": base})),
        ["reliabilities_dropped"]
    );
    farm.finish("reliabilities", &json!({"evaluation": new}));
    assert!(codes(farm.get("/v1/releases/r").json()).is_empty());
}
