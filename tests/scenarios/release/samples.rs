//! The sample configs that a release came with.

use std::fs;

use super::recording::listing;
use super::setting::*;

pub const DIRECTORY: &str = "samples";

/// Gives a sample what it takes for granted of its machine, and changes none of its keys.
fn checking(sample: &str, certificate: &Certificate) -> Launch {
    let text = sample
        .replace(" /var/log/cirque/", " ")
        .replace(" /run/", " ")
        .replace("user: nobody", "user: root")
        .replace("  peers:\n", "  peers:\n    name: lb-0\n");
    let mut launch = Launch::command("check -c cirque.yaml").file("cirque.yaml", text);
    for word in sample.split([' ', ',', '}', '\n']) {
        let source = match word.rsplit_once('.') {
            Some((name, "pem")) if !name.contains('/') => certificate.cert_file(),
            Some((name, "key")) if !name.contains('/') => certificate.key_file(),
            _ => continue,
        };
        launch = launch.file(word, fs::read(source).unwrap());
    }
    let launch = launch.env("SSL_CERT_FILE", certificate.cert_file());
    let token = "0123456789abcdef0123456789abcdef";
    launch.env("ADMIN_TOKEN", token).env("PEER_TOKEN", token)
}

#[tokio::test]
async fn every_released_sample_passes_check() {
    let certificate = Certificate::authority().issue(&["localhost"]);

    for path in Recording::all().flat_map(|it| listing(&it.0.join(DIRECTORY))) {
        let sample = fs::read_to_string(&path).unwrap();
        let check = checking(&sample, &certificate).spawn();
        let passed = check.exit().await.success();

        let needs_peers = !check.stderr.matching("--features peers").is_empty();
        let is_excused = needs_peers && !cfg!(feature = "peers");
        assert!(passed || is_excused, "{path:?}");
    }
}
