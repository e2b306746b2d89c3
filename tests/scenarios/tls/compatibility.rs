//! Unusual keys, certificates and hellos, and which of them are passed to OpenSSL.
//!
//! DHE, X448, the ffdhe groups and Ed448 have no rows, as a system's OpenSSL may refuse them.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use openssl::base64::encode_block;
use openssl::x509::X509;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::TcpListener;
use tokio::time::sleep;

use self::Library::{Either, OpenSsl, Rustls};
use super::{
    HANDSHAKES, TLS12_WITHOUT_PSS_KEYS, client_ca, field_for, listeners, presenting, s_client, site,
};
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Library {
    Rustls,
    OpenSsl,
    Either,
}

const BOTH: &[&str] = &["-tls1_2", "-tls1_3"];
const OLD: &[&str] = &["-tls1_2"];
const NEW: &[&str] = &["-tls1_3"];

const P256: &str = "ecparam -genkey -name P-256";
const PLAIN: &str = "req -x509";

/// The `openssl` commands that make a key and its self-signed certificate, which has its name only
/// in its subject. Each serves a listener and a client.
#[rustfmt::skip]
const PAIRS: &[(&str, &str, &str, Library)] = &[
    ("sec1",        P256,                                                   PLAIN, Rustls),
    ("text",        "ecparam -genkey -name P-256 | pkey -text",             "req -x509 -text", Rustls),
    ("p384",        "ecparam -genkey -name P-384",                          PLAIN, Rustls),
    ("p521",        "ecparam -genkey -name P-521",                          PLAIN, Rustls),
    ("ed25519",     "genpkey -algorithm ed25519",                           PLAIN, Rustls),
    ("pkcs1",       "genrsa -traditional 2048",                             PLAIN, Rustls),
    ("pss",         "genpkey -algorithm RSA-PSS",                           PLAIN, OpenSsl),
    ("exponent",    "genrsa -3 2047",                                       PLAIN, Either),
    ("primes",      "genrsa -primes 3 2048",                                PLAIN, Either),
    ("explicit",    "ecparam -genkey -name P-256 -param_enc explicit",      PLAIN, Either),
    ("compressed",  "ecparam -genkey -name P-256 | ec -conv_form compressed", PLAIN, Either),
    ("private",     "ecparam -genkey -name P-256 | ec -no_public",          PLAIN, Either),
    ("v1",          P256, "x509 -new",                      Either),
    ("sha1",        P256, "req -x509 -sha1",                Either),
    ("negative",    P256, "req -x509 -set_serial -5",       Either),
];

/// Only TLS 1.2 has these, and only for a listener.
const CURVES: [&str; 3] = ["brainpoolP256r1", "secp256k1", "P-224"];

/// Options of `s_client`, for a listener with an ECDSA and an RSA certificate.
#[rustfmt::skip]
const HELLOS: &[(&str, &[&str], Library)] = &[
    ("-noservername",                               BOTH, Rustls),
    ("-servername a.test -alpn x,http/1.1 -status", BOTH, Rustls),
    ("-servername A.TEST.",                         BOTH, Rustls),
    ("-servername a_b.test",                        BOTH, Rustls),
    ("-servername a.test:443",                      BOTH, OpenSsl),
    ("-servername 127.0.0.1",                       BOTH, Either),
    ("-servername [::1]",                           BOTH, Either),
    ("-servername a..test",                         BOTH, Either),
    ("-servername *.test",                          BOTH, Either),
    ("-servername é.test",                          BOTH, Either),
    ("-alpn spdy/3,h3",                             BOTH, Rustls),
    ("-alpn acme-tls/1",                            BOTH, Either),
    ("-nextprotoneg h2",                            OLD,  Rustls),
    ("-groups P-256",                               BOTH, Rustls),
    ("-groups X25519",                              NEW,  Rustls),
    // In TLS 1.2 the groups bind the certificate too, so these need the RSA one.
    ("-groups X25519",                              OLD,  Either),
    ("-groups P-384",                               OLD,  Either),
    ("-groups P-521",                               BOTH, OpenSsl),
    // Its one key share is of no use, so it is asked for a second hello.
    ("-groups P-521:X25519",                        NEW,  Rustls),
    ("-sigalgs RSA-PSS+SHA512",                     BOTH, Rustls),
    ("-sigalgs RSA+SHA256",                         OLD,  Rustls),
    ("-sigalgs ECDSA+SHA384",                       OLD,  Either),
    ("-cipher ECDHE-RSA-AES128-GCM-SHA256",         OLD,  Rustls),
    ("-cipher ECDHE-ECDSA-CHACHA20-POLY1305",       OLD,  Rustls),
    ("-ciphersuites TLS_CHACHA20_POLY1305_SHA256",  NEW,  Rustls),
    ("-maxfraglen 512",                             BOTH, OpenSsl),
    ("-no_ticket -no_etm -bugs -comp",              BOTH, Rustls),
    ("-serverinfo 18,1234",                         OLD,  Rustls),
    ("-no_middlebox -record_padding 512",           NEW,  Rustls),
    ("-enable_pha -allow_no_dhe_kex",               NEW,  Rustls),
    ("-psk 00112233445566778899aabbccddeeff",       BOTH, Either),
];

/// A request must get through `address` to `cirque`, and be served by this library.
async fn served_by(
    library: Library,
    cirque: &Cirque,
    address: SocketAddr,
    options: &str,
) -> String {
    let before = cirque.metric(HANDSHAKES, &["openssl"]).await;
    let said = s_client(address, options).await;
    let was_passed = cirque.metric(HANDSHAKES, &["openssl"]).await > before;
    let used = if was_passed { OpenSsl } else { Rustls };
    assert!(
        [used, Either].contains(&library),
        "{options:.200}: {used:?}"
    );
    said
}

struct Pair {
    name: String,
    cert: String,
    key: String,
    x509: X509,
}

impl Pair {
    async fn make(directory: &TempDir, name: &str, key_commands: &str, cert_command: &str) -> Self {
        let name = format!("{name}.test");
        let [cert, key] =
            ["pem", "key"].map(|end| format!("{}/{name}.{end}", directory.path().display()));
        let mut pem = String::new();
        for command in key_commands.split('|') {
            pem = run_tool(&format!("openssl {command}"), &pem).await;
        }
        fs::write(&key, pem).unwrap();
        let line = format!("openssl {cert_command} -key {key} -subj /CN={name} -out {cert}");
        run_tool(&line, "").await;
        let x509 = X509::from_pem(&fs::read(&cert).unwrap()).unwrap();
        Self {
            name,
            cert,
            key,
            x509,
        }
    }

    async fn assert_served(&self, library: Library, cirque: &Cirque, options: &str) {
        let options = format!("{options} -servername {}", self.name);
        let said = served_by(library, cirque, cirque.address(), &options).await;
        assert!(
            X509::from_pem(said.as_bytes()).unwrap() == self.x509,
            "{options}: {said}"
        );
    }

    async fn assert_accepted(
        &self,
        library: Library,
        cirque: &Cirque,
        origin: &Origin,
        options: &str,
    ) {
        let options = format!("{options} -cert {} -key {}", self.cert, self.key);
        served_by(library, cirque, cirque.address(), &options).await;
        let field = format!(":{}:", encode_block(&self.x509.to_der().unwrap()));
        assert_eq!(
            origin.last_request().header("client-cert"),
            Some(&*field),
            "{options}"
        );
    }
}

#[tokio::test]
async fn unusual_keys_and_certificates_serve_listeners_and_clients() {
    let (origin, directory) = (Origin::start("a"), TempDir::new().unwrap());
    let (mut pairs, mut on_curves) = (Vec::new(), Vec::new());
    for (name, key, cert, _) in PAIRS {
        pairs.push(Pair::make(&directory, name, key, cert).await);
    }
    for curve in CURVES {
        let key = format!("ecparam -genkey -name {curve}");
        on_curves.push(Pair::make(&directory, curve, &key, PLAIN).await);
    }
    let entry = |pair: &Pair| format!("{{cert: {}, key: {}}}", pair.cert, pair.key);
    let entries: Vec<_> = pairs.iter().chain(&on_curves).map(entry).collect();
    let tls = format!(
        "certificates: [{}], client_ca: clients.pem, client_auth: optional",
        entries.join(", ")
    );
    let config = Config::of(Lane::Express, [&origin]).top(listeners([tls]));
    let clients: Vec<_> = pairs
        .iter()
        .flat_map(|pair| pair.x509.to_pem().unwrap())
        .collect();
    let cirque = Cirque::ready(Launch::run(config).file("clients.pem", clients).spawn()).await;

    for (pair, &(.., library)) in pairs.iter().zip(PAIRS) {
        pair.assert_served(library, &cirque, "-tls1_3").await;
        pair.assert_accepted(Rustls, &cirque, &origin, "-tls1_3")
            .await;
        pair.assert_served(OpenSsl, &cirque, "-tls1_2").await;
        pair.assert_accepted(OpenSsl, &cirque, &origin, "-tls1_2")
            .await;
        if library != OpenSsl {
            pair.assert_served(library, &cirque, TLS12_WITHOUT_PSS_KEYS)
                .await;
            pair.assert_accepted(Rustls, &cirque, &origin, TLS12_WITHOUT_PSS_KEYS)
                .await;
        }
    }
    for (pair, curve) in on_curves.iter().zip(CURVES) {
        pair.assert_served(OpenSsl, &cirque, &format!("-tls1_2 -groups P-256:{curve}"))
            .await;
    }
}

#[tokio::test]
async fn an_intermediate_may_be_the_client_ca_and_may_issue_version_1() {
    let (origin, (authority, site)) = (Origin::start("a"), site());
    let (staff, directory) = (authority.intermediate(), TempDir::new().unwrap());
    // With no config it adds no extensions, and so makes version 1.
    let issue = format!(
        "req -x509 -config /dev/null -CA {} -CAkey {}",
        staff.cert_file(),
        staff.key_file()
    );
    let old = Pair::make(&directory, "old", P256, &issue).await;
    let alice = staff.issue(&["alice"]);
    let cirque =
        Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&site], &client_ca(&staff))).await;

    for (version, library) in [
        ("-tls1_3", Rustls),
        ("-tls1_2", OpenSsl),
        (TLS12_WITHOUT_PSS_KEYS, Rustls),
    ] {
        old.assert_accepted(library, &cirque, &origin, version)
            .await;

        let options = format!("{version} -maxfraglen 512 {}", presenting(&alice));
        served_by(OpenSsl, &cirque, cirque.address(), &options).await;
        assert_eq!(
            origin.last_request().header("client-cert"),
            Some(&*field_for(&alice))
        );
    }
}

#[tokio::test]
async fn unusual_hellos_are_served_and_only_the_rarest_by_openssl() {
    let (origin, authority) = (Origin::start("a"), Certificate::authority());
    let (ecdsa, rsa) = (
        authority.issue(&["a.test"]),
        authority.issue_rsa(&["a.test"], 2048),
    );
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&ecdsa, &rsa], "")).await;

    for &(options, versions, library) in HELLOS {
        for version in versions {
            served_by(
                library,
                &cirque,
                cirque.address(),
                &format!("{version} {options}"),
            )
            .await;
        }
    }
}

#[tokio::test]
async fn a_hello_may_come_in_many_records_and_writes() {
    let (origin, (_, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&site], "")).await;
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (direct, relayed) = (cirque.address(), relay.local_addr().unwrap());
    let too_long_for_a_record = format!("{},", "x".repeat(200)).repeat(100);

    for (options, library) in [
        ("-tls1_2", Rustls),
        ("-tls1_3", Rustls),
        ("-groups P-521", OpenSsl),
    ] {
        tokio::join!(
            served_by(library, &cirque, relayed, options),
            split_hello(&relay, direct)
        );

        let options = format!("{options} -alpn {too_long_for_a_record}http/1.1");
        served_by(library, &cirque, direct, &options).await;
    }
}

/// Relays one connection. Its hello goes in records of 3 bytes, so that even the head of the
/// message is split, and those in writes of 21, which end at every place in a record.
async fn split_hello(relay: &TcpListener, to: SocketAddr) {
    let (mut client, _) = patiently(relay.accept()).await.unwrap();
    let mut kind_and_version = [0; 3];
    client.read_exact(&mut kind_and_version).await.unwrap();
    let mut hello = vec![0; client.read_u16().await.unwrap().into()];
    client.read_exact(&mut hello).await.unwrap();

    let record = |piece: &[u8]| [&kind_and_version[..], &[0, piece.len() as u8], piece].concat();
    let records: Vec<_> = hello.chunks(3).flat_map(record).collect();
    let mut server = dial(to).await;
    for piece in records.chunks(21) {
        server.write_all(piece).await.unwrap();
        // Or else one read would take them all.
        sleep(Duration::from_millis(1)).await;
    }
    let _ = patiently(copy_bidirectional(&mut client, &mut server)).await;
}

#[tokio::test]
async fn a_client_gets_the_curve_that_it_has_sent_a_key_for_with_no_second_hello() {
    let (origin, (_, site)) = (Origin::start("a"), site());
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).tls(&[&site], "")).await;

    for (groups, chosen) in [
        ("X25519:P-256:P-384", "X25519"),
        ("P-256:X25519:P-384", "prime256v1"),
        ("P-384:X25519:P-256", "secp384r1"),
    ] {
        for version in BOTH {
            let options = format!("{version} -groups {groups} -msg");
            let said = served_by(Rustls, &cirque, cirque.address(), &options).await;
            let line = said.lines().find(|it| it.contains("Temp Key")).unwrap();
            assert!(line.contains(chosen), "{options}: {line}");
            assert_eq!(said.matches(", ClientHello").count(), 1, "{options}");
        }
    }
}

#[tokio::test]
async fn an_exact_name_beats_a_wildcard_whichever_library_has_its_key() {
    let (origin, directory) = (Origin::start("a"), TempDir::new().unwrap());
    let pss = Pair::make(&directory, "pss", "genpkey -algorithm RSA-PSS", PLAIN).await;
    let wildcard = Certificate::authority().issue(&["*.test"]);
    let tls = format!(
        "certificates: [{{{}}}, {{cert: {}, key: {}}}]",
        wildcard.settings(),
        pss.cert,
        pss.key
    );
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin]).top(listeners([tls]))).await;

    for version in BOTH {
        pss.assert_served(OpenSsl, &cirque, version).await;
        let options = format!("{version} -servername pss.test -sigalgs ECDSA+SHA256");
        let said = served_by(Rustls, &cirque, cirque.address(), &options).await;
        assert!(X509::from_pem(said.as_bytes()).unwrap() == wildcard.x509);
    }
}

#[tokio::test]
async fn a_renegotiation_is_refused_at_once() {
    let (origin, (_, site)) = (Origin::start("a"), site());
    let config = Config::of(Lane::Express, [&origin]).tls(&[&site], "");
    let cirque = Cirque::start(config.top("limits: {header_timeout: 1h}")).await;
    let (commands, mut keyboard) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut keyboard, b"R\n").unwrap();

    let line = format!("s_client -connect {} -tls1_2 -no-CAfile", cirque.address());
    let client = Launch::command(line)
        .program("openssl".as_ref())
        .stdin(commands)
        .spawn();

    client.stderr.line("no renegotiation").await;
}
