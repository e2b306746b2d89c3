//! A directory of certificates.

use std::fs;

use super::listeners;
use crate::harness::*;

fn pem_of(certificate: &Certificate) -> [Vec<u8>; 2] {
    [certificate.cert_file(), certificate.key_file()].map(|file| fs::read(file).unwrap())
}

#[tokio::test]
async fn every_layout_is_served_in_the_order_of_paths_and_changes_are_followed() {
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let issuer = authority.intermediate();
    let layouts = [
        ("a.test", "a.pem", "a.key"),
        ("b.test", "b.test.crt", "b.test.key"),
        ("c.test", "c.pem", "c-key.pem"),
        ("d.test", "d.pem", "d.pem"),
        ("e.test", "e/fullchain.pem", "e/privkey.pem"),
        ("f.test", "f/tls.crt", "f/tls.key"),
    ];
    let issued = layouts.map(|(name, ..)| issuer.issue(&[name, "all.test"]));
    let config = Config::of(Lane::Express, [&origin]).top("watch: true");
    let mut launch = Launch::run(config.top(listeners(["certificates: [{dir: sites}]"])))
        .file("sites/README", "certbot leaves one")
        .file("sites/e/chain.pem", issuer.x509.to_pem().unwrap());
    for ((_, cert_file, key_file), certificate) in layouts.iter().zip(&issued).rev() {
        let [cert, key] = pem_of(certificate);
        let last = if cert_file == key_file {
            [&key[..], &cert].concat()
        } else {
            key
        };
        launch = launch
            .file(&format!("sites/{cert_file}"), cert)
            .file(&format!("sites/{key_file}"), last);
    }
    let cirque = Cirque::ready(launch.spawn()).await;
    let shown = |name| {
        Hello::trusting(&authority)
            .name(name)
            .certificate_of(cirque.address())
    };

    for ((name, ..), certificate) in layouts.into_iter().zip(&issued) {
        assert!(shown(name).await == certificate.x509, "{name}");
    }
    for name in ["all.test", "g.test"] {
        assert!(shown(name).await == issued[0].x509, "{name}");
    }

    let added = issuer.issue(&["g.test"]);
    fs::write(cirque.path("sites/g.pem"), pem_of(&added).concat()).unwrap();
    eventually(async || shown("g.test").await == added.x509).await;

    let renewed = issuer.issue(&["f.test"]);
    for (file, pem) in ["sites/f/tls.crt", "sites/f/tls.key"]
        .iter()
        .zip(pem_of(&renewed))
    {
        fs::write(cirque.path(file), pem).unwrap();
    }
    eventually(async || shown("f.test").await == renewed.x509).await;

    for file in ["sites/a.pem", "sites/a.key"] {
        fs::remove_file(cirque.path(file)).unwrap();
    }
    eventually(async || shown("all.test").await == issued[1].x509).await;
}
