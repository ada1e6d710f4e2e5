//! The console's guards. A real browser goes through its pages in tests/python/test_console.py.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::*;
use herdstep::harness::{Answer, Client, KEY, text_of};

pub struct Browser {
    client: Client,
    cookie: String,
}

impl Browser {
    pub fn sign_in(farm: &Client, key: &str) -> Self {
        let browser = Self {
            client: Client::new(&farm.url, ""),
            cookie: String::new(),
        };
        let answer = browser.post(
            "/sign-in",
            &format!("key={key}&next=//elsewhere.example"),
            &farm.url,
        );

        assert!(
            answer
                .header("set-cookie")
                .contains("; HttpOnly; SameSite=Lax")
                && answer.header("location") == "/"
        );
        Self {
            cookie: answer
                .header("set-cookie")
                .split(';')
                .next()
                .unwrap()
                .into(),
            ..browser
        }
    }

    pub fn get(&self, path: &str) -> Answer {
        self.client
            .send("GET", path, &[("cookie", &self.cookie)], ())
    }

    fn post(&self, path: &str, form: &str, origin: &str) -> Answer {
        self.client.send(
            "POST",
            path,
            &[("cookie", &self.cookie), ("origin", origin)],
            form,
        )
    }

    /// Follows every link, but only one to each kind of animal page. Returns the pages.
    fn crawl(&self, start: &str) -> Vec<(String, String)> {
        let mut waiting = vec![start.to_string()];
        let mut seen = BTreeSet::new();
        let mut pages = Vec::new();
        while let Some(path) = waiting.pop() {
            if seen.insert(
                path.split("?id=")
                    .next()
                    .unwrap()
                    .split("cursor=")
                    .next()
                    .unwrap()
                    .to_string(),
            ) {
                let answer = self.get(&path);
                assert!(answer.status < 400, "{path}: {}", answer.text());
                assert!(
                    answer
                        .header("content-security-policy")
                        .starts_with("default-src 'none'")
                );
                let page = answer.text();
                waiting.extend(
                    page.split("href=\"")
                        .skip(1)
                        .filter(|rest| rest.starts_with('/'))
                        .map(|rest| rest[..rest.find('"').unwrap()].replace("&amp;", "&")),
                );
                pages.push((path, page));
            }
        }

        pages
    }
}

#[test]
fn a_portal_key_sees_nothing_unpublished_on_any_page() {
    let farm = Farm::new(&[]);
    let [shown, secret] = [
        json!({}),
        json!({"name": "unpublished", "method": {"name": "pblup"}}),
    ]
    .map(|change| farm.evaluate(change));
    farm.finish("reliabilities", &json!({"evaluation": shown}));
    farm.finish("deregressions", &json!({"evaluation": shown}));
    farm.publish("spring", json!({"evaluation": shown}));

    for name in ["spring", "autumn"].iter() {
        farm.publish(
            name,
            json!({"evaluation": secret, "embargo_until": "2999-01-01T00:00:00Z"}),
        );
    }

    let portal = Browser::sign_in(&farm, &farm.key("portal"));
    let visible = portal.crawl("/releases");
    assert!(visible.iter().any(|(path, _)| path.contains("/animal?")));
    for (path, page) in &visible {
        for hidden in ["unpublished", "autumn", "2999-", &secret].iter() {
            assert!(!page.contains(hidden), "{hidden} in {path}");
        }
    }

    let all = Browser::sign_in(&farm, KEY).crawl("/");
    let hidden = all.iter().filter(|(path, _)| {
        !path.contains("/releases/spring") && visible.iter().all(|(seen, _)| seen != path)
    });
    assert!(hidden.clone().count() > 30);
    for (path, _) in hidden {
        assert!([403, 404].contains(&portal.get(path).status), "{path}");
    }
    assert_eq!(
        portal
            .post("/releases/spring/rollback", "", &farm.url)
            .status,
        403
    );
}

#[test]
fn posts_from_other_sites_are_refused_and_a_session_ends_with_its_key() {
    let farm = Farm::new(&[]);
    let key = farm
        .json("POST", "/v1/keys", &json!({"name": "n", "role": "admin"}))
        .json();
    let browser = Browser::sign_in(&farm, &text_of(&key["secret"]));
    let other = Browser::sign_in(&farm, KEY);
    for origin in ["https://elsewhere.example", "null"] {
        assert_eq!(
            browser
                .post("/keys", "name=intruder&role=admin", origin)
                .status,
            403
        );
    }

    assert!(
        !farm.get("/v1/keys").text().contains("intruder") && browser.get("/v1/keys").status == 401
    );
    assert_eq!(
        browser
            .post("/keys", "name=colleague&role=analyst", &farm.url)
            .status,
        200
    );

    farm.send(
        "DELETE",
        &format!("/v1/keys/{}", text_of(&key["id"])),
        &[],
        (),
    )
    .ok();
    other.post("/sign-out", "", &farm.url);
    assert!(
        [browser, other]
            .iter()
            .all(|ended| ended.get("/keys").header("location") == "/sign-in?next=%2Fkeys")
    );
}

#[test]
fn publishing_in_the_console_carries_the_base_over_unless_told_not_to() {
    let farm = Farm::new(&[]);
    let [old, new] =
        [json!({}), json!({"method": {"name": "pblup"}})].map(|change| farm.evaluate(change));
    let base = json!({"animals": ["A0000100", "A0000200"]});
    farm.publish("r", json!({"evaluation": old, "base": base}));

    let browser = Browser::sign_in(&farm, KEY);
    let publish = |form: &str| {
        assert_eq!(
            browser
                .post(
                    &format!("/evaluations/{new}/start/publish"),
                    form,
                    &farm.url
                )
                .status,
            303
        );
        farm.get("/v1/releases/r").json()["history"][0]["base"].clone()
    };

    assert_eq!(publish("name=r"), base);
    assert_eq!(
        publish("name=r&base.born_from=2022"),
        json!({"born_from": 2022})
    );
    assert!(publish("name=r&without_base=none").is_null());
    assert!(
        browser
            .get("/releases/r")
            .text()
            .contains("has no genetic base")
    );
}
