//! Static files.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use http::Method;

use super::*;

fn site(config: Config) -> Launch {
    (Launch::run(config).file("site/index.html", "<p>home"))
        .file("site/app.js", "0123456789")
        .file("site/docs/index.html", "<p>docs")
        .file("site/bare/a b.bin", "spaced")
        .file("site/font.WOFF", "font")
        .file("site/.env", "secret")
        .file("site/.git/config", "secret")
        .file("site/.well-known/security.txt", "contact")
        .file("site-private/key", "secret")
}

fn serving(way: Way, route: &str) -> Launch {
    site(way.config_without_pools().route(route))
}

#[apply(in_every_way)]
async fn files_and_indexes_are_served_with_their_media_types(way: Way) {
    let (_cirque, client) = way.launch(serving(way, "{files: site}")).await;

    for (target, kind, body) in [
        ("/", "text/html; charset=utf-8", "<p>home"),
        ("/docs/?a", "text/html; charset=utf-8", "<p>docs"),
        ("/app.js", "text/javascript; charset=utf-8", "0123456789"),
        ("/font.WOFF", "font/woff", "font"),
        ("/bare/a%20b.bin", "application/octet-stream", "spaced"),
        (
            "/.well-known/security.txt",
            "text/plain; charset=utf-8",
            "contact",
        ),
    ] {
        let reply = client.get(target).await;
        assert_eq!(
            (reply.status, reply.header("content-type"), &*reply.text()),
            (200, Some(kind), body)
        );
    }
    for (target, location) in [("/docs?a", "/docs/?a"), ("//docs", "/docs/")] {
        let reply = client.get(target).await;
        assert_eq!(
            (reply.status, reply.header("location")),
            (301, Some(location))
        );
    }
    for target in ["/missing", "/bare", "/bare/", "/app.js/", "/app.js/a"] {
        assert_eq!(client.get(target).await.status, 404, "{target}");
    }
    let head = client.request(Method::HEAD, "/app.js").await;
    assert_eq!(
        (head.header("content-length"), head.body.len()),
        (Some("10"), 0)
    );
    let post = client.post("/app.js").await;
    assert_eq!(
        (post.status, post.header("allow")),
        (405, Some("GET, HEAD"))
    );
}

#[apply(in_every_way)]
async fn conditions_and_ranges_are_honoured(way: Way) {
    let (_cirque, client) = way.launch(serving(way, "{files: site}")).await;
    let whole = client.get("/app.js").await;
    let (etag, modified) = (
        whole.header("etag").unwrap(),
        whole.header("last-modified").unwrap(),
    );
    const LONG_AGO: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

    for (fields, status, body) in [
        (&[("if-none-match", etag)][..], 304, ""),
        (
            &[
                ("if-none-match", "\"other\""),
                ("if-modified-since", modified),
            ],
            200,
            "0123456789",
        ),
        (&[("if-modified-since", modified)], 304, ""),
        (&[("if-modified-since", LONG_AGO)], 200, "0123456789"),
        (&[("range", "bytes=2-4")], 206, "234"),
        (&[("range", "bytes=-3"), ("if-range", etag)], 206, "789"),
        (
            &[("range", "bytes=-3"), ("if-range", "\"other\"")],
            200,
            "0123456789",
        ),
        (&[("range", "bytes=10-")], 416, ""),
        (&[("if-match", etag)], 200, "0123456789"),
        (
            &[("if-match", "\"other\"")],
            412,
            "412 Precondition Failed\n",
        ),
        (
            &[("if-unmodified-since", LONG_AGO)],
            412,
            "412 Precondition Failed\n",
        ),
    ] {
        let call = fields
            .iter()
            .fold(client.get("/app.js"), |call, (name, value)| {
                call.header(name, value)
            });
        let reply = call.await;
        assert_eq!((reply.status, &*reply.text()), (status, body), "{fields:?}");
    }
}

#[apply(in_every_way)]
async fn nothing_hidden_or_outside_the_root_is_reachable(way: Way) {
    let config = way.config_without_pools().route("{files: site}");
    let config = config.route("{path_prefix: /alias, strip_prefix: true, files: site}");
    let (cirque, client) = way.launch(site(config)).await;
    for (target, link) in [
        (cirque.path("site-private/key"), "absolute"),
        ("../site-private".into(), "up"),
        ("loop".into(), "loop"),
        ("docs/../app.js".into(), "inside.js"),
        (cirque.path("site/docs"), "manual"),
    ] {
        symlink(target, cirque.path("site").join(link)).unwrap();
    }
    nix::unistd::mkfifo(&cirque.path("site/fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();

    let targets = "/.env /%2Eenv /.git/config /docs/../.env /../site-private/key /%2e%2e/site-private/key \
        /..%2Fsite-private%2Fkey /..%5Csite-private/key /alias../site-private/key /alias-private/key \
        /absolute /up/key /up /up/ /loop /fifo /app.js%00.txt /.well-known/../.env";
    // The second time, the kernel knows each path, and the worker's own lookup answers.
    for target in targets.split(' ').chain(targets.split(' ')) {
        let reply = client.get(target).await;
        assert!(matches!(reply.status, 400 | 404), "{target}: {reply:?}");
    }
    assert_eq!(
        client.get(&format!("/{}", "a".repeat(5000))).await.status,
        404
    );
    assert_eq!(client.get("/inside.js").await.text(), "0123456789");
    assert_eq!(client.get("/manual/").await.text(), "<p>docs");
}

#[apply(in_every_way)]
async fn a_fallback_or_the_pool_answers_when_there_is_no_file(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]))
        .route("{host: app, files: {root: site, fallback: /index.html, cache_control: no-cache}}")
        .route("{files: {root: site, index: off}, pool: web}")
        .route(
            "{path: /static, strip_prefix: true, files: site, error_pages: {404: {body: gone}}}",
        );
    let (cirque, client) = way.launch(site(config)).await;
    let app = client.clone().naming("app");

    let page = app.get("/users/7").await;
    assert_eq!(
        (&*page.text(), page.header("cache-control")),
        ("<p>home", Some("no-cache"))
    );
    assert_eq!(app.get("/@scope%2Fname").await.text(), "<p>home");
    assert_eq!(app.get("/.env").await.status, 404);
    assert_eq!(client.get("/static/app.js").await.text(), "0123456789");
    assert_eq!(
        client.get("/static").await.header("location"),
        Some("/static/")
    );
    assert_eq!(client.get("/static/none").await.text(), "gone");

    assert_eq!(client.get("/app.js").await.text(), "0123456789");
    for call in [
        client.get("/users/7"),
        client.get("/"),
        client.post("/app.js"),
    ] {
        assert_eq!(call.await.origin(), "a");
    }
    cirque
        .until_metric("cirque_requests_total", &["web"], 3)
        .await;
}

#[apply(in_every_way)]
async fn a_path_may_leave_out_an_extension_or_be_rewritten_to_a_directory(way: Way) {
    let config = (way
        .config_without_pools()
        .route("{files: {root: site, extensions: [htm, html]}}"))
    .route("{path_exact: /home, rewrite: /, files: site}")
    .route("{path_exact: /old/docs, rewrite: /docs/, files: site}");
    let launch = site(config)
        .file("site/about.html", "about")
        .file("site/bare.htm", "beside");
    let (_cirque, client) = way.launch(launch).await;

    for (target, body) in [
        ("/about", "about"),
        ("/bare", "beside"),
        ("/home", "<p>home"),
        ("/old/docs", "<p>docs"),
    ] {
        let reply = client.get(target).await;
        assert_eq!((reply.status, &*reply.text()), (200, body), "{target}");
        assert!(
            reply
                .header("content-type")
                .unwrap()
                .starts_with("text/html")
        );
    }
    assert_eq!(client.get("/docs").await.status, 301);
    assert_eq!(client.get("/about/").await.status, 404);
}

#[apply(in_every_way)]
async fn a_child_with_no_root_amends_its_parents_files(way: Way) {
    let origin = Origin::start("a");
    let config = (way.config([&origin]))
        .route(
            "{files: {root: site, fallback: /index.html, cache_control: no-cache}, routes: [
            {path_regex: '[.]js$', files: {fallback: off, cache_control: immutable}},
            {path: /bare, files: {cache_control: off}}]}",
        )
        .route(
            "{path: /docs, files: site, pool: web, routes: [{path: /docs/a, files: {index: off}}]}",
        );
    let (_cirque, client) = way.launch(site(config)).await;

    for (target, status, lifetime) in [
        ("/users/7", 200, Some("no-cache")),
        ("/app.js", 200, Some("immutable")),
        ("/bare/a%20b.bin", 200, None),
        ("/gone.js", 404, Some("no-store")),
    ] {
        let reply = client.get(target).await;
        assert_eq!(
            (reply.status, reply.header("cache-control")),
            (status, lifetime),
            "{target}"
        );
    }
    assert_eq!(client.get("/docs/a").await.origin(), "a");
}

#[apply(in_every_way)]
async fn the_best_precompressed_copy_is_served_and_others_are_compressed_on_the_way(way: Way) {
    let launch =
        serving(way, "{files: site, compress: true}").file("site/long.css", "a{}".repeat(500));
    let launch = (launch
        .file("site/app.js.gz", "gzip")
        .file("site/app.js.br", "br"))
    .file("site/index.html.zst", "zstd")
    .file("site/orphan.js.gz", "gzip");
    let (_cirque, client) = way.launch(launch).await;
    let mut etags = std::collections::HashSet::new();

    for (target, accepted, coding) in [
        ("/app.js", "gzip, br, zstd", Some("br")),
        ("/app.js", "gzip, br;q=0.5", Some("gzip")),
        ("/app.js", "zstd", None),
        ("/", "gzip, zstd", Some("zstd")),
    ] {
        let reply = client.get(target).header("accept-encoding", accepted).await;
        assert_eq!(
            (reply.header("content-encoding"), &*reply.text()),
            (coding, coding.unwrap_or("0123456789"))
        );
        assert_eq!(reply.header("vary"), Some("Accept-Encoding"));
        assert!(reply.header("content-type").unwrap().starts_with("text/"));
        assert!(etags.insert(reply.header("etag").unwrap().to_owned()));
    }
    assert_eq!(
        client
            .get("/orphan.js")
            .header("accept-encoding", "gzip")
            .await
            .status,
        404
    );
    let long = client
        .get("/long.css")
        .header("accept-encoding", "zstd")
        .await;
    assert_eq!(
        zstd::decode_all(&*long.body).unwrap(),
        "a{}".repeat(500).as_bytes()
    );
}

#[apply(in_every_way)]
async fn a_large_file_arrives_whole_or_is_cut_off_if_it_shrinks(way: Way) {
    let content = pattern(3 << 20);
    let (cirque, client) = way
        .launch(serving(way, "{files: site}").file("site/large", &content))
        .await;

    assert!(client.get("/large").await.body == content);
    let part = client
        .get("/large")
        .header("range", "bytes=4099-1000000")
        .await;
    assert!(part.body == content[4099..=1_000_000]);
    assert_eq!(
        part.header("content-range"),
        Some("bytes 4099-1000000/3145728")
    );

    let file = fs::File::create(cirque.path("site/large")).unwrap();
    file.set_len(1 << 30).unwrap();
    let download = client.get("/large").stream().await;
    file.set_len(0).unwrap();
    assert!(download.finish().await.is_err());
    cirque
        .until_metric("cirque_failures_total", &["file_unreadable"], 1)
        .await;
}

#[apply(in_every_way)]
async fn a_disk_that_never_answers_holds_up_no_other_request(way: Way) {
    let config = way.config_without_pools().top("threads: 1");
    let config = config.route("{files: site}");
    let launch = site(config.route("{path: /other, respond: {body: served}}"));
    // Nothing of these two files is in the kernel's memory, and each call that may wait does so.
    let stalled_disk = "-P site/app.js -P site/large -e inject=preadv2:error=EAGAIN \
        -e inject=read,pread64,sendfile:delay_enter=600s";
    let launch = launch.file("site/large", pattern(1 << 20));
    let (cirque, client) = way.launch(launch.traced(stalled_disk)).await;
    let is_spliced = way.lane == Lane::Express && !way.is_http2;
    let large_call = if is_spliced {
        " sendfile("
    } else {
        " pread64("
    };

    for (target, call) in [("/app.js", " read("), ("/large", large_call)] {
        let download = way.client(&cirque).await.get(target);
        tokio::spawn(download.into_future());
        let trace = || fs::read_to_string(cirque.path("trace")).unwrap();
        eventually(async || trace().contains(call)).await;

        assert_eq!(client.get("/other").await.text(), "served");
        assert_eq!(client.get("/").await.text(), "<p>home");
    }
}

#[tokio::test]
async fn a_file_in_memory_is_never_served_once_it_has_changed() {
    let config = Config::new(Lane::Express).route("{files: current}");
    let launch = site(config)
        .file("next/app.js", "next")
        .file("next/index.html", "next")
        .file("site/draft/a", "draft");
    let cirque = Cirque::ready(launch.spawn()).await;
    symlink("site", cirque.path("current")).unwrap();
    let client = cirque.client();
    for target in ["/app.js", "/index.html", "/docs/index.html", "/draft/a"] {
        eventually(async || {
            let before = cirque.cache("file").await.hits;
            client.get(target).await;
            cirque.cache("file").await.hits > before
        })
        .await;
    }

    fs::write(cirque.path("site/app.js"), "9876543210").unwrap();
    assert_eq!(client.get("/app.js").await.text(), "9876543210");
    fs::remove_file(cirque.path("site/docs/index.html")).unwrap();
    symlink(
        "../../site-private/key",
        cirque.path("site/docs/index.html"),
    )
    .unwrap();
    assert_eq!(client.get("/docs/index.html").await.status, 404);
    // A file keeps its inode and its times when its directory is moved.
    fs::rename(cirque.path("site/draft"), cirque.path("draft")).unwrap();
    symlink("../draft", cirque.path("site/draft")).unwrap();
    for target in ["/draft/a", "/draft/a", "/draft"] {
        assert_eq!(client.get(target).await.status, 404, "{target}");
    }
    symlink("next", cirque.path("new")).unwrap();
    fs::rename(cirque.path("new"), cirque.path("current")).unwrap();
    assert_eq!(client.get("/index.html").await.text(), "next");
}

#[tokio::test]
async fn files_in_memory_stay_within_their_size() {
    let config = Config::new(Lane::Express)
        .top("threads: 1")
        .top("caches: {file: {size: 10KiB}}");
    let launch = Launch::run(config.route("{files: site}"));
    let launch = (0..5).fold(launch, |it, n| it.file(&format!("site/{n}"), pattern(4096)));
    let cirque = Cirque::ready(launch.spawn()).await;

    eventually(async || {
        for name in 0..5 {
            assert_eq!(cirque.get(&format!("/{name}")).await.body, pattern(4096));
        }
        cirque.cache("file").await.evictions >= 3
    })
    .await;

    assert_eq!(cirque.cache("file").await.size, 2);
}

#[tokio::test]
async fn a_file_that_may_not_be_read_gets_403() {
    let mut config = Config::new(Lane::Express).route("{files: site}");
    if nix::unistd::Uid::effective().is_root() {
        config = config.top("user: nobody");
    }
    let cirque = Cirque::ready(site(config).spawn()).await;
    fs::set_permissions(cirque.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    fs::set_permissions(cirque.path("site/app.js"), PermissionsExt::from_mode(0o000)).unwrap();

    assert_eq!(cirque.get("/app.js").await.status, 403);
    assert_eq!(cirque.get("/").await.status, 200);
}
