//! The affinity cookie.

use std::collections::BTreeMap;
use std::path::Path;

use super::setting::*;

pub const FILE: &str = "cookies.json";

/// The `Set-Cookie` that stands for each backend.
type Cookies = BTreeMap<String, String>;

pub async fn capture(program: &Path) -> Cookies {
    let origins = origins();
    let config = Config::of(Lane::Express, &origins).affinity(COOKIE);
    let cirque = start(program, config).await;
    let (client, mut cookies) = (cirque.client(), Cookies::new());
    for _ in &origins {
        let reply = client.get("/").await;
        cookies.insert(reply.origin(), reply.header("set-cookie").unwrap().into());
    }
    cookies
}

fn facts(cookies: &Cookies) -> Facts {
    let without_time = |(backend, cookie): (&String, &String)| {
        let (pair, attributes) = cookie.split_once(';').unwrap();
        let (token, issued) = pair.rsplit_once('.').unwrap();
        let issued = issued.replace(|c: char| c.is_ascii_digit(), "0");
        format!("{backend}: {token}.{issued};{attributes}")
    };
    cookies.iter().map(without_time).collect()
}

#[apply(on_both_lanes)]
async fn a_released_cookie_reaches_its_backend(lane: Lane) {
    let origins = origins();
    let cirque = Cirque::start(Config::of(lane, &origins).affinity(COOKIE)).await;

    for recording in Recording::all() {
        let cookies: Cookies = recording.json(FILE);
        for Origin { name, .. } in &origins {
            let session = session_from("set-cookie", &cookies[*name], name);
            assert!(cirque.honours(&session).await, "{session:?}");
        }
    }
}

#[tokio::test]
async fn cookies_are_written_as_they_were() {
    let current = facts(&capture(current_binary()).await);

    for recording in Recording::all() {
        assert_kept(&facts(&recording.json(FILE)), &current);
    }
}
