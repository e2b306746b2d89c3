//! A hit is compressed once for each coding.

use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use http::Method;

use super::setting::*;

const PAGE: &str = "Cache-Control: max-age=3600 | Content-Type: text/html | ETag: \"1\"";
const LENGTH: usize = 200_000;

fn compressing(lane: Lane, origin: &Origin, cache: &str) -> Config {
    Config::of(lane, [origin]).route(format!("{{pool: web, compress: true, cache: {cache}}}"))
}

fn decoded(reply: &Reply) -> Vec<u8> {
    let (body, mut plain) = (&reply.body[..], Vec::new());
    match reply.header("content-encoding").unwrap() {
        "gzip" => flate2::read::GzDecoder::new(body).read_to_end(&mut plain),
        "br" => brotli::Decompressor::new(body, 4096).read_to_end(&mut plain),
        _ => zstd::Decoder::new(body).unwrap().read_to_end(&mut plain),
    }
    .unwrap();
    plain
}

#[apply(on_both_lanes)]
async fn each_coding_is_stored_once_and_goes_with_its_response(lane: Lane) {
    let origin = Origin::start("a");
    let download = Download::serve(&origin, PAGE, pattern(LENGTH));
    let cirque = Cirque::start(compressing(lane, &origin, "{}")).await;
    let ask = |coding| cirque.get("/").header("accept-encoding", coding);
    cirque.get("/").await;

    for coding in ["gzip", "br", "zstd", "gzip", "br", "zstd"] {
        let reply = ask(coding).await;
        assert_eq!(reply.header("content-encoding"), Some(coding));
        // Only a body that is compressed already has a known length.
        assert_eq!(
            reply.header("content-length"),
            Some(&*reply.body.len().to_string())
        );
        assert!(decoded(&reply) == pattern(LENGTH));
    }
    assert!(cirque.get("/").await.body == pattern(LENGTH));

    download.replace(&PAGE.replace("\"1\"", "\"2\""), pattern(1000));
    cirque.get("/").header("cache-control", "no-cache").await;
    assert!(decoded(&ask("gzip").await) == pattern(1000));
    assert_eq!(cirque.purge("url=cirque.test/").await.json()["purged"], 1);
    cirque
        .until_metric("cirque_response_cache_bytes", &[], 0)
        .await;
}

#[tokio::test]
async fn a_coding_outlives_a_validation_and_the_process() {
    let (dir, origin) = (CacheDir::new(), Origin::start("a"));
    Download::serve(&origin, PAGE, pattern(LENGTH));
    let config = compressing(Lane::Express, &origin, "{}").top(dir.caches("", ""));
    let cirque = Cirque::start(&config).await;
    cirque.get("/").await;
    cirque.get("/").header("accept-encoding", "br").await;
    cirque.get("/").header("cache-control", "no-cache").await;
    dir.until_entries(2).await;
    let (written, inode) = (dir.entries(), |path: &PathBuf| {
        path.metadata().unwrap().ino()
    });
    let inodes: Vec<_> = written.iter().map(inode).collect();

    let _successor = cirque.replace().await;

    assert!(decoded(&cirque.get("/").header("accept-encoding", "br").await) == pattern(LENGTH));
    assert_eq!(written.iter().map(inode).collect::<Vec<_>>(), inodes);
    assert_eq!(origin.requests().len(), 2);
}

#[apply(on_both_lanes)]
async fn every_status_has_the_vary_and_the_validator_that_a_200_would(lane: Lane) {
    for cache in ["{}", "off"] {
        let origin = Origin::start("a");
        Download::serve(&origin, PAGE, pattern(LENGTH));
        let cirque = Cirque::start(compressing(lane, &origin, cache)).await;
        cirque.get("/").await;

        for (coding, tag) in [("gzip", "W/\"1\""), ("identity", "\"1\"")] {
            let ask = |method| {
                cirque
                    .client()
                    .request(method, "/")
                    .header("accept-encoding", coding)
            };
            let unchanged = ask(Method::GET).header("if-none-match", tag).await;
            let part = ask(Method::GET).header("range", "bytes=0-9").await;

            assert_eq!((unchanged.status, part.status), (304, 206));
            // A range is of the bytes as they are, which the strong tag names.
            for (reply, tag) in [
                (ask(Method::GET).await, tag),
                (ask(Method::HEAD).await, tag),
                (unchanged, tag),
                (part, "\"1\""),
            ] {
                let (status, seen) = (reply.status, (reply.header("vary"), reply.header("etag")));
                assert_eq!(
                    seen,
                    (Some("Accept-Encoding"), Some(tag)),
                    "{cache} {coding} {status}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_304_for_what_is_never_compressed_keeps_its_strong_tag() {
    let origin = Origin::start("a");
    Download::serve(
        &origin,
        &PAGE.replace("text/html", "image/png"),
        pattern(LENGTH),
    );
    for cache in ["{}", "off"] {
        let cirque = Cirque::start(compressing(Lane::Express, &origin, cache)).await;
        cirque.get("/").await;

        let asking = cirque.get("/").header("accept-encoding", "gzip");
        let reply = asking.header("if-none-match", "\"1\"").await;

        let seen = (reply.status, reply.header("etag"), reply.header("vary"));
        assert_eq!(seen, (304, Some("\"1\""), None));
    }
}
