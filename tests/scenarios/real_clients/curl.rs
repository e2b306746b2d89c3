//! `curl -T -`, which uploads its standard input.

use super::*;

async fn assert_uploads_twice(lane: Lane, option: &str, version: &str) {
    let origin = Origin::start("a");
    let (cirque, authority) = start_with_tls(Config::of(lane, [&origin]).top("threads: 1")).await;
    let (authority, address) = (authority.cert_file(), cirque.address());
    let curl = format!(
        "curl -q -sS --fail --noproxy * --cacert {authority} {option} -T - https://{address}/upload"
    );
    let input: String = (0..400_000).map(|number| format!("{number}\n")).collect();

    for _ in 0..2 {
        assert!(run_tool(&curl, &input).await == input);
    }

    assert_logged(&cirque, "PUT /upload", version, 200).await;
    assert_eq!(origin.last_request().header("content-length"), None);
    // Anything sent after the first body's end would have spoiled the backend's connection.
    assert_eq!((origin.requests().len(), origin.connections_used()), (2, 1));
}

#[apply(on_both_lanes)]
async fn it_uploads_over_http1(lane: Lane) {
    assert_uploads_twice(lane, "--http1.1", "HTTP/1.1").await;
}

#[apply(on_both_lanes)]
async fn it_uploads_over_http2(lane: Lane) {
    assert_uploads_twice(lane, "--http2", "HTTP/2").await;
}

#[tokio::test]
async fn it_hears_an_early_refusal_over_http2() {
    let origin = RawOrigin::start();
    let (cirque, authority) = start_with_tls(Config::of(Lane::Express, [&origin])).await;
    let (authority, address, file) = (authority.cert_file(), cirque.address(), cirque.path("body"));
    std::fs::write(&file, pattern(10 << 20)).unwrap();
    let upload = format!(
        "--cacert {authority} --http2 -T {} https://{address}/",
        file.display()
    );
    let refusing = async {
        let mut backend = origin.accept().await;
        backend
            .answer("HTTP/1.1 413 \r\nContent-Length: 2\r\n\r\nno")
            .await;
        backend.rest().await;
    };

    assert_eq!(tokio::join!(curl(&upload), refusing).0, "no");
}
