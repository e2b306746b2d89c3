//! What `explain` says of retries.

use crate::harness::*;

#[tokio::test]
async fn it_says_whether_this_request_would_be_retried() {
    let config = Config::of(Lane::Express, ["127.0.0.1:1"])
        .with("retry_on: [502-503, timeout]")
        .with("timeouts: {try: 2s}")
        .with("when_all_down: try")
        .with("affinity: {mode: assign, query: user}")
        .route("{pool: web}")
        .route("{path: /search, pool: web, retry_unsafe: true, timeouts: {try: 1s}}");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();

    for (method, url, words) in [
        (
            "GET",
            "a.test/",
            "retried on another backend for 502-503 or no answer in 2s",
        ),
        (
            "POST",
            "a.test/search",
            "retried on another backend for 502-503 or no answer in 1s",
        ),
        (
            "POST",
            "a.test/",
            "a POST is not sent twice without `retry_unsafe`",
        ),
        ("GET", "a.test/?user=1", "a session stays on its backend"),
        ("GET", "a.test/", "tried even if all fail their probes"),
    ] {
        let command = Command::new("explain").config(file.path());
        let said = command.with(["-X", method, url]).run().await.text();
        assert!(said.contains(words), "{said}");
    }
}
