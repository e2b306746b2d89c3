//! Which certificate a client is shown, how it is renewed, and which are refused.

use std::fs;

use openssl::ssl::SslVersion;

use super::{check, site};
use crate::harness::*;

const EXPIRY: &str = "cirque_certificate_expiry_timestamp_seconds";
const IN_2096: i64 = 4_000_000_000;

fn serving(origin: &Origin, certificates: &[&Certificate]) -> Config {
    Config::of(Lane::Express, [origin]).tls(certificates, "")
}

#[tokio::test]
async fn sni_picks_an_exact_name_then_a_wildcard_then_the_first() {
    let (origin, (authority, first)) = (Origin::start("a"), site());
    let wildcard = authority.issue(&["*.shop.test"]);
    let exact = authority.issue(&["pay.shop.test", "Other.test"]);
    let cirque = Cirque::start(serving(&origin, &[&first, &wildcard, &exact])).await;
    let hello = || Hello::trusting(&authority);

    for (name, expected) in [
        ("pay.shop.test", &exact),
        ("PAY.Shop.test.", &exact),
        ("other.test", &exact),
        ("www.shop.test", &wildcard),
        ("shop.test", &first),
        ("two.labels.shop.test", &first),
        ("unknown.test", &first),
    ] {
        for version in [SslVersion::TLS1_2, SslVersion::TLS1_3] {
            let shown = hello()
                .version(version)
                .name(name)
                .certificate_of(cirque.address());
            assert!(shown.await == expected.x509, "{name}");
        }
    }
    assert_eq!(hello().certificate_of(cirque.address()).await, first.x509);
}

#[tokio::test]
async fn one_name_has_an_rsa_and_an_ecdsa_certificate_each_with_its_own_chain() {
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let rsa = authority.intermediate().issue_rsa(&["a.test"], 2048);
    let ecdsa = authority.intermediate().intermediate().issue(&["a.test"]);
    let cirque = Cirque::start(serving(&origin, &[&rsa, &ecdsa])).await;

    for version in [SslVersion::TLS1_2, SslVersion::TLS1_3] {
        for (algorithms, expected, length) in [
            ("RSA-PSS+SHA256", &rsa, 2),
            ("ECDSA+SHA256", &ecdsa, 3),
            ("ECDSA+SHA256:RSA-PSS+SHA256", &ecdsa, 3),
        ] {
            let hello = Hello::trusting(&authority).version(version).name("a.test");
            let hello = hello.with(|context| context.set_sigalgs_list(algorithms));
            let stream = hello.connect(cirque.address()).await.unwrap();

            assert!(
                stream.ssl().peer_certificate().unwrap() == expected.x509,
                "{algorithms}"
            );
            assert_eq!(stream.ssl().peer_cert_chain().unwrap().len(), length);
        }
    }
}

#[tokio::test]
async fn of_those_a_client_can_use_it_gets_a_valid_then_an_exact_then_an_ecdsa_one() {
    const ANY: &str = "RSA-PSS+SHA256:ECDSA+SHA256";
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let expired = authority.issue_until(&["old.shop.test", "old.test", "gone.test"], 86_400);
    let early = authority.issue_from(&["new.shop.test"], IN_2096);
    let wildcard = authority.issue(&["*.shop.test"]);
    let rsa = authority.issue_rsa(
        &["rsa.shop.test", "old.test", "both.test", "*.mall.test"],
        2048,
    );
    let ecdsa = authority.issue(&["both.test", "twice.test", "www.mall.test"]);
    let later = authority.issue(&["twice.test"]);
    let all = [&expired, &early, &wildcard, &rsa, &ecdsa, &later];
    let cirque = Cirque::start(serving(&origin, &all)).await;

    for (name, algorithms, expected) in [
        ("old.shop.test", ANY, &wildcard),
        ("new.shop.test", ANY, &wildcard),
        ("old.test", ANY, &rsa),
        ("old.test", "ECDSA+SHA256:RSA-PSS+SHA256", &rsa),
        ("gone.test", ANY, &expired),
        ("rsa.shop.test", ANY, &rsa),
        ("rsa.shop.test", "ECDSA+SHA256", &wildcard),
        ("www.mall.test", ANY, &ecdsa),
        ("www.mall.test", "RSA-PSS+SHA256", &rsa),
        ("both.test", ANY, &ecdsa),
        ("twice.test", ANY, &ecdsa),
    ] {
        let hello = || Hello::trusting(&authority).unverified().name(name);
        for (client, hello) in [
            ("TLS 1.2", hello().version(SslVersion::TLS1_2)),
            ("TLS 1.3", hello()),
            ("P-521", hello().only_p521()),
        ] {
            let hello = hello.with(|context| context.set_sigalgs_list(algorithms));
            let shown = hello.certificate_of(cirque.address()).await;
            // Among the types of key, OpenSSL goes by the client's order.
            let has_both = ["www.mall.test", "both.test"].contains(&name);
            let expected = if client == "P-521" && has_both {
                &rsa
            } else {
                expected
            };
            assert!(shown == expected.x509, "{name}, {algorithms}, {client}");
        }
    }
}

#[tokio::test]
async fn certificates_out_of_date_are_warned_of_and_all_are_served() {
    let (origin, (authority, good)) = (Origin::start("a"), site());
    let expired = authority.issue_until(&["old.test"], 86_400);
    let early = authority.issue_from(&["new.test"], IN_2096);
    let config = serving(&origin, &[&good, &expired, &early]);

    let check = check(&config);
    let cirque = Cirque::start(serving(&origin, &[&good, &expired])).await;
    cirque.reload(config).await;

    assert!(check.exit().await.success());
    for log in [&check.stderr, &cirque.stderr] {
        log.line("the certificate expired at 1970-01-02T00:00:00Z")
            .await;
        log.line("the certificate is not valid until 2096-10-02T07:06:40Z")
            .await;
    }
    for (name, certificate, state) in [
        ("cirque.test", &good, "valid"),
        ("old.test", &expired, "expired"),
        ("new.test", &early, "not_yet_valid"),
    ] {
        let hello = Hello::trusting(&authority).unverified().name(name);
        assert!(
            hello.certificate_of(cirque.address()).await == certificate.x509,
            "{name}"
        );
        let labels = [&certificate.cert_file(), state];
        assert_eq!(cirque.metric("cirque_certificate_state", &labels).await, 1);
    }
}

#[tokio::test]
async fn a_chain_that_is_cut_inside_its_second_block_is_refused() {
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let site = authority.intermediate().issue(&["a.test"]);
    let config = serving(&origin, &[&site]);
    let cirque = Cirque::start(&config).await;
    let chain = fs::read_to_string(site.cert_file()).unwrap();
    let (begin, end) = (
        chain.rfind("-----BEGIN").unwrap(),
        chain.rfind("-----END").unwrap(),
    );

    for length in [1, 8, 20, 27, 28, 100]
        .map(|kept| begin + kept)
        .into_iter()
        .chain([end, end + 22])
    {
        fs::write(site.cert_file(), &chain[..length]).unwrap();
        let refusal = cirque.try_reload(&config).await.text();
        assert!(
            refusal.contains("damaged certificate"),
            "{:?}: {refusal}",
            &chain[begin..length]
        );
    }

    let shown = Hello::trusting(&authority).certificate_of(cirque.address());
    assert_eq!(shown.await, site.x509);
}

#[tokio::test]
async fn sighup_brings_in_a_renewed_certificate_and_keeps_open_connections() {
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let old = authority.issue_until(&["a.test"], 4_000_000_000);
    let new = authority.issue_until(&["a.test"], 4_100_000_000);
    let config = serving(&origin, &[&old]);
    let cirque = Cirque::start(&config).await;
    let hello = || Hello::trusting(&authority);
    let open = hello().client(cirque.address()).await;
    assert_eq!(
        cirque.metric(EXPIRY, &[&old.cert_file()]).await,
        4_000_000_000
    );

    new.write_over(&old);
    cirque.reload_by_signal(&config).await;

    assert_eq!(hello().certificate_of(cirque.address()).await, new.x509);
    assert_eq!(
        cirque.metric(EXPIRY, &[&old.cert_file()]).await,
        4_100_000_000
    );
    assert_eq!(open.get("/").await.status, 200);
}

#[tokio::test]
async fn a_renewal_that_is_half_written_leaves_the_old_certificate_serving() {
    let (origin, (authority, old)) = (Origin::start("a"), site());
    let config = serving(&origin, &[&old]);
    let cirque = Cirque::start(&config).await;

    fs::copy(authority.issue(&["a.test"]).cert_file(), old.cert_file()).unwrap();
    cirque.reload_by_signal(&config).await;

    cirque.stderr.line("the key does not match").await;
    let shown = Hello::trusting(&authority).certificate_of(cirque.address());
    assert_eq!(shown.await, old.x509);
}

#[tokio::test]
async fn check_names_a_wrong_key_and_a_weak_key() {
    let (origin, (authority, mismatched)) = (Origin::start("a"), site());
    fs::copy(authority.key_file(), mismatched.key_file()).unwrap();
    let weak = authority.issue_rsa(&["a.test"], 512);

    for (certificate, words) in [
        (&mismatched, ["cirque.yaml:4:", "the key does not match"]),
        (&weak, ["listener 127.0.0.1:0", "key too small"]),
    ] {
        let check = check(serving(&origin, &[certificate]));

        assert!(!check.exit().await.success());
        let said = check.stderr.lines().join("\n");
        assert!(words.iter().all(|word| said.contains(word)), "{said}");
    }
}
