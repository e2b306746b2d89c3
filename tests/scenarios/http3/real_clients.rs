//! Clients that share no code with Cirque: aioquic and Chromium.

use std::fs;
use std::path::Path;

use super::setting::*;

const PAGE: [(&str, &str); 4] = [
    ("page.html", include_str!("page.html")),
    ("style.css", "body { margin: 17px }"),
    ("script.js", "document.title = 'scripted';"),
    (
        "image.svg",
        "<svg xmlns='http://www.w3.org/2000/svg' width='23' height='1'/>",
    ),
];

/// Runs `tests/aioquic/client.py`.
fn aioquic(port: u16) -> Process {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (venv, scripts) = (root.join("target/aioquic-venv"), root.join("tests/aioquic"));
    let [installed, wanted] = [venv.join("installed.txt"), scripts.join("requirements.txt")];
    assert!(
        fs::read(installed).ok() == fs::read(wanted).ok(),
        "aioquic is missing or out of date: run `make test`, which installs it"
    );
    Launch::command(format!("client.py {port}"))
        .file("client.py", fs::read(scripts.join("client.py")).unwrap())
        .program(&venv.join("bin/python"))
        .spawn()
}

#[tokio::test]
async fn aioquic_gets_and_posts_before_across_and_after_an_upgrade() {
    let origin = Origin::start("a");
    let site = Site::start(generation(1, &origin)).await;
    let client = aioquic(site.address().port());
    client.stdout.line("waiting for GOAWAY").await;

    site.rewrite(site.serving(generation(2, &origin), "true"));
    let _successor = site.upgrade().await;

    assert!(client.exit().await.success());
    let expected = [
        "200 whole from 1",
        "200 whole from 1",
        "waiting for GOAWAY",
        "200 whole from 1",
        "200 whole from 2",
    ];
    assert_eq!(client.stdout.lines(), expected);
    site.logged("POST /across", 200).await;
}

#[tokio::test]
async fn chromium_loads_a_page_with_all_that_it_names() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin])
        .route("{files: site, compress: true}")
        .route("{path: /upload, pool: web}")
        .route("{path: /report, pool: web}");
    let site = Site::launch(|certificate| {
        let launch = Launch::run(config.top(listener(certificate, "true", "")));
        let add = |launch: Launch, (name, text)| launch.file(&format!("site/{name}"), text);
        PAGE.into_iter().fold(launch, add)
    })
    .await;

    let _browser = Chromium::open_over_http3(site.address(), "/page.html", &site.certificate);

    site.logged("POST /report", 200).await;
    let report = origin.last_request().body.unwrap();
    assert_eq!(report, "h3 17px 23 scripted true");
    for (name, _) in PAGE {
        site.logged(&format!("GET /{name}"), 200).await;
    }
    site.logged("POST /upload", 200).await;
}
