//! What is kept on disk and in the store, and what outlasts the loss of either.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use memchr::memmem;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::setting::*;

const WARNING: &str = "without `secret`";
/// So that `DUMP` shows a value of any type as it is.
const UNCOMPRESSED: &str = "rdbcompression no";

#[tokio::test]
async fn a_certificate_outlasts_a_flushed_store_and_a_restart_with_all_else_down() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let (mut redis, disk) = (Redis::with(UNCOMPRESSED).await, TempDir::new().unwrap());
    let config = |dir: &str| {
        let acme = authority.acme_in(&disk.path().join(dir), "domains: [a.test]");
        site(&origin, acme).store(&redis).secret(SECRET)
    };
    let [first, second, third] = ["first", "second", "third"].map(config);
    let orderer = Cirque::start(&first).await;
    let certificate = authority.until_shown_by(&orderer, "a.test").await;
    let follower = Cirque::start(&second).await;
    let shown = authority.until_shown_by(&follower, "a.test").await;
    assert_eq!(shown, certificate);
    assert!(!checked(&orderer).await.contains(WARNING));

    let records = lasting_keys(&redis).await;
    assert!(!records.is_empty());
    assert_no_private_key_in(&redis).await;
    let pattern = format!("{}/first/v1/*/*.json", disk.path().display());
    let files = Vec::from_iter(glob::glob(&pattern).unwrap().map(Result::unwrap));
    let names = Vec::from_iter(files.iter().map(|file| file.file_name().unwrap()));
    assert_eq!(names, ["_account.json", "a.test.json"]);
    for file in &files {
        let mode = fs::metadata(file).unwrap().permissions().mode();
        let record: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
        assert_eq!((mode & 0o777, &record["version"]), (0o600, &1.into()));
    }

    redis.run::<()>("FLUSHALL").await;
    eventually(async || lasting_keys(&redis).await.is_superset(&records)).await;
    let newcomer = Cirque::start(third).await;
    let shown = authority.until_shown_by(&newcomer, "a.test").await;
    assert_eq!(shown, certificate);
    assert_eq!(authority.names_ordered(), ["a.test"]);

    authority.stop();
    redis.stop();
    for (replica, config) in [(orderer, first), (follower, second)] {
        replica.crash().await;
        let restarted = Cirque::start(config).await;
        let at_once = authority.shown_by(&restarted, "a.test").await;
        assert_eq!(at_once.as_ref(), Some(&certificate));
    }
}

#[tokio::test]
async fn without_a_secret_no_key_is_put_in_the_store_and_check_says_so() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let redis = Redis::with(UNCOMPRESSED).await;
    authority.state().held = Some(Step::Download);
    let config = site(&origin, authority.acme("domains: [a.test]")).store(&redis);
    let [first, second] = Cirque::replicas(&config).await;
    authority.until_held(1).await;
    assert_no_private_key_in(&redis).await;
    authority.state().held = None;

    assert_ne!(
        authority.until_shown_by(&first, "a.test").await,
        authority.until_shown_by(&second, "a.test").await
    );
    assert_eq!(lasting_keys(&redis).await, BTreeSet::new());
    assert_no_private_key_in(&redis).await;
    let said = checked(&first).await;
    assert!(said.contains(WARNING), "{said}");
}

/// All that `check` says of this replica's file, which must be valid.
async fn checked(replica: &Cirque) -> String {
    let check = Command::new("check").config(replica.path("cirque.yaml"));
    let ran = check.run().await;
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.stdout + &ran.stderr
}

/// Leaves out leases and challenges, which expire within a day.
async fn lasting_keys(redis: &Redis) -> BTreeSet<String> {
    let mut lasting = BTreeSet::new();
    for key in redis.run::<Vec<String>>("KEYS *acme:v1:*").await {
        if let -1 | 86_401.. = redis.run::<i64>(&format!("TTL {key}")).await {
            lasting.insert(key);
        }
    }
    lasting
}

async fn assert_no_private_key_in(redis: &Redis) {
    // How a P-256 key begins: in PEM, in base64 of either kind, and in DER.
    let signs: [&[u8]; 3] = [
        b"PRIVATE KEY",
        b"AgEAMBMGByqGSM49",
        b"\x02\x01\x00\x30\x13\x06\x07\x2a\x86\x48\xce\x3d",
    ];
    for key in redis.run::<Vec<String>>("KEYS *").await {
        let value: Option<Vec<u8>> = redis.run(&format!("DUMP {key}")).await;
        let value = value.unwrap_or_default();
        let has = |sign: &&[u8]| memmem::find(&value, sign).is_some();
        assert!(!signs.iter().any(has), "{key} holds a private key");
    }
}

#[tokio::test]
async fn a_damaged_file_is_mended_from_the_store_and_a_new_secret_orders_nothing() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let (redis, disk) = (Redis::start().await, TempDir::new().unwrap());
    let config = |dir: &str, secret: &str| {
        let acme = authority.acme_in(&disk.path().join(dir), "domains: [a.test]");
        site(&origin, acme).store(&redis).secret(secret)
    };
    let mut cirque = Cirque::start(config("own", SECRET)).await;
    let certificate = authority.until_shown_by(&cirque, "a.test").await;
    let pattern = format!("{}/own/v1/*/a.test.json", disk.path().display());
    let file = glob::glob(&pattern).unwrap().next().unwrap().unwrap();
    let read = || fs::read_to_string(&file).unwrap();

    fs::remove_dir_all(disk.path().join("own")).unwrap();
    eventually(async || file.exists() && file.with_file_name("_account.json").exists()).await;

    for (whole, damaged) in [("{", "["), ("BEGIN PRIVATE", "BEGIN DAMAGED")] {
        cirque.crash().await;
        fs::write(&file, read().replace(whole, damaged)).unwrap();
        cirque = Cirque::start(config("own", SECRET)).await;
        let at_once = authority.shown_by(&cirque, "a.test").await;
        assert_eq!(at_once.as_ref(), Some(&certificate));
        eventually(async || read().contains(whole)).await;
    }

    cirque
        .reload(config("own", &format!("[{NEXT_SECRET}, {SECRET}]")))
        .await;
    let newcomer = Cirque::start(config("other", NEXT_SECRET)).await;
    assert_eq!(
        authority.until_shown_by(&newcomer, "a.test").await,
        certificate
    );

    // In one step, as after a leak.
    newcomer.crash().await;
    cirque.reload(config("own", SECRET)).await;
    let newcomer = Cirque::start(config("third", SECRET)).await;
    assert_eq!(
        authority.until_shown_by(&newcomer, "a.test").await,
        certificate
    );
    assert_eq!(authority.names_ordered(), ["a.test"]);
}

#[tokio::test]
async fn with_a_full_disk_a_name_that_has_no_certificate_is_ordered_in_the_end() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let config = |names: &str| site(&origin, authority.acme(format!("domains: [{names}]")));
    let cirque = Cirque::ready(
        Launch::run(config("a.test"))
            .on_a_disk_that_can_fill()
            .spawn(),
    )
    .await;
    authority.until_shown_by(&cirque, "a.test").await;
    cirque.limit_file_size("1");

    cirque.reload(config("a.test, b.test")).await;

    let report = until_report(&cirque, "b.test", is_failing).await;
    assert_eq!(report["error"]["kind"], "storage");
    assert_eq!(authority.names_ordered(), ["a.test"]);
    // It waits for 30 s, which is as long as one wait of a test may last.
    let half_way = unix_time() + 15;
    eventually(async || unix_time() > half_way).await;
    authority.until_shown_by(&cirque, "b.test").await;
    cirque.set_disk_full(false);
    until_report(&cirque, "b.test", is_valid).await;
}

/// Releases have written these, so they must always be read.
#[tokio::test]
async fn a_record_of_version_one_is_served_and_keeps_its_waits() {
    let (origin, authority, disk) = (
        Origin::start("a"),
        StandIn::start(),
        TempDir::new().unwrap(),
    );
    let config = site(&origin, authority.acme_in(disk.path(), "domains: [a.test]"));
    authority.state().held = Some(Step::Challenge);
    let cirque = Cirque::start(&config).await;
    authority.until_held(1).await;
    cirque.crash().await;
    let (issuer, far_off) = (Certificate::authority(), unix_time() + 1_000_000);
    let kept = issuer.issue(&["a.test"]);
    let [chain, key] =
        [kept.cert_file(), kept.key_file()].map(|it| fs::read_to_string(it).unwrap());
    let span = json!({"start": 1, "end": far_off * 2});
    let record = json!({
        "version": 1, "revision": 5, "is_underway": false, "attempts": 2, "settings_tried": [7],
        "certificate": {"chain": chain, "key": key, "obtained_at": 1, "validity": span,
            "renew_at": 2, "window": span, "ask_at": 3},
        "order": {"url": "https://a.test/1", "key": key, "is_finalized": false,
            "answer": {"challenge": "http-01", "key_authorization": "token.thumbprint"}},
        "failures": 3, "error": {"kind": "rate_limited", "message": "wait"}, "retry_at": 4,
        "held_until": far_off, "validations": [1], "issuances": [1], "challenge": 1,
    });
    let pattern = format!("{}/v1/*/a.test.json", disk.path().display());
    let file = glob::glob(&pattern).unwrap().next().unwrap().unwrap();
    fs::write(file, record.to_string()).unwrap();

    let cirque = Cirque::start(&config).await;

    let hello = Hello::trusting(&issuer).name("a.test");
    assert_eq!(hello.certificate_of(https(&cirque)).await, kept.x509);
    let report = report(&cirque, "a.test").await;
    assert_eq!(
        (&report["renews_at"], &report["failures"]),
        (&far_off.into(), &3.into())
    );
    assert_eq!(report["error"], record["error"]);
    let challenge = cirque.get("/.well-known/acme-challenge/token");
    assert_eq!(
        challenge.header("host", "a.test").await.text(),
        "token.thumbprint"
    );
}

#[tokio::test]
async fn an_order_waits_for_the_store_and_says_so() {
    let (origin, authority) = (Origin::start("a"), StandIn::start());
    let mut redis = Redis::start().await;
    let config = site(&origin, authority.acme("domains: [a.test]"));
    let config = config.store(&redis).secret(SECRET);
    redis.stop();
    let replicas = [Cirque::start(&config).await, Cirque::start(&config).await];

    for replica in &replicas {
        let report = until_report(replica, "a.test", is_failing).await;
        assert_eq!(report["error"]["kind"], "storage");
    }
    redis.restart().await;

    authority.until_shown_by_all(&replicas, "a.test").await;
    assert_eq!(authority.names_ordered(), ["a.test"]);
    for replica in &replicas {
        until_report(replica, "a.test", is_valid).await;
    }
}
