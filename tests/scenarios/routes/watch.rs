//! Reloading when a file changes.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;
use crate::tls::site;

fn watching() -> Config {
    Config::new(Lane::Express).top("watch: true")
}

fn saying(host: &str, text: &str) -> String {
    format!("{{host: '{host}', respond: {{body: {text}}}}}")
}

async fn until_said(cirque: &Cirque, host: &'static str, text: &str) {
    eventually(async || cirque.client().naming(host).get("/").await.text() == text).await;
}

#[tokio::test]
async fn the_file_and_its_includes_are_followed_through_a_mistake() {
    let config = |text| {
        watching()
            .top("include: sites/*.yaml")
            .route(saying("*", text))
    };
    let cirque = Cirque::ready(Launch::run(config("one")).file("sites/.keep", "").spawn()).await;
    let site = cirque.path("sites/a.yaml");

    cirque.rewrite(config("two"));
    until_said(&cirque, "a", "two").await;

    fs::write(&site, "routes: [{host: a, respond: {file: page.txt}}]").unwrap();
    cirque
        .until_metric("cirque_reloads_total", &["failure"], 1)
        .await;
    fs::write(cirque.path("sites/page.txt"), "page").unwrap();
    until_said(&cirque, "a", "page").await;

    fs::remove_file(site).unwrap();
    until_said(&cirque, "a", "two").await;
    cirque.until_metric("cirque_reloads_total", &[], 4).await;
}

#[tokio::test]
async fn a_directory_that_is_swapped_by_its_link_is_noticed() {
    let routes = |text| format!("routes: [{}]", saying("*", text));
    let launch = Launch::run(
        watching()
            .top("include: '[d]ata/routes.yaml'")
            .route(saying("b", "b")),
    );
    let launch = launch
        .file("v1/routes.yaml", routes("one"))
        .file("v2/routes.yaml", routes("two"));
    let cirque = Cirque::ready(launch.spawn()).await;

    for (version, text) in [("v1", "one"), ("v2", "two")] {
        symlink(version, cirque.path("next")).unwrap();
        fs::rename(cirque.path("next"), cirque.path("data")).unwrap();
        until_said(&cirque, "a", text).await;
    }
}

#[tokio::test]
async fn a_renewed_certificate_is_served() {
    let (authority, old) = site();
    let cirque = Cirque::start(watching().tls(&[&old], "").route(saying("*", "a"))).await;
    let served = async || {
        Hello::trusting(&authority)
            .certificate_of(cirque.address())
            .await
    };
    let before = served().await;

    authority.issue(&["cirque.test"]).write_over(&old);

    eventually(async || served().await != before).await;
}
