//! Passwords, from files that Apache's `htpasswd` and OpenSSL have written.

use futures::future::join_all;

use super::*;

const ROUTE: &str = "{pool: web, auth: {basic: {file: htpasswd, realm: Staff only}},
    request_headers: {set: {X-User: '${auth.user}'}}}";

async fn entry(scheme: &str, user: &str, password: &str) -> String {
    run_tool(&format!("htpasswd -ni {scheme} {user}"), password).await
}

impl Call {
    fn signed(self, credentials: &str) -> Self {
        let encoded = openssl::base64::encode_block(credentials.as_bytes());
        self.header("authorization", &format!("Basic {encoded}"))
    }
}

#[apply(in_every_way)]
async fn each_kind_of_hash_lets_in_its_password_and_no_other(way: Way) {
    const PASSWORD: &str = "pass:wörd that is over sixteen bytes";
    let origin = Origin::start("a");
    let mut file = format!(
        "# Staff\nmd5:{}",
        run_tool("openssl passwd -1 -stdin", PASSWORD).await
    );
    let schemes = [
        ("bcrypt", "-B -C 4"),
        ("apr1", "-m"),
        ("sha256", "-2 -r 1000"),
        ("sha512", "-5"),
        ("sha1", "-s"),
        ("plain", "-p"),
    ];
    for (user, scheme) in schemes {
        file += &entry(scheme, user, PASSWORD).await;
    }
    let launch = Launch::run(way.config([&origin]).route(ROUTE));
    let (cirque, client) = way.launch(launch.file("htpasswd", file)).await;

    for user in ["md5", "bcrypt", "apr1", "sha256", "sha512", "sha1"] {
        assert_eq!(
            client
                .get("/")
                .signed(&format!("{user}:{PASSWORD}"))
                .await
                .status,
            200,
            "{user}"
        );
        assert_eq!(origin.last_request().header("x-user"), Some(user));
        assert_eq!(
            client
                .get("/")
                .signed(&format!("{user}:{PASSWORD}!"))
                .await
                .status,
            401,
            "{user}"
        );
        cirque.stdout.line(&format!("127.0.0.1 - {user} [")).await;
    }
    for call in [
        client.get("/"),
        client.get("/").signed(&format!("plain:{PASSWORD}")),
        client.get("/").signed(&format!("nobody:{PASSWORD}")),
        client.get("/").signed("apr1"),
        client
            .get("/")
            .signed(&format!("sha1:{PASSWORD}"))
            .another_header("authorization", "Basic YTpi"),
        client.get("/").header("authorization", "Basic ="),
        client.get("/").header("authorization", "Basic ===="),
        client.get("/").header("authorization", "Basic "),
    ] {
        let reply = call.await;
        let challenge = Some("Basic realm=\"Staff only\", charset=\"UTF-8\"");
        assert_eq!(
            (reply.status, reply.header("www-authenticate")),
            (401, challenge)
        );
    }
    assert_eq!(origin.requests().len(), 6);
    cirque.stderr.line("has no hash of a known kind").await;
}

#[tokio::test]
async fn a_password_is_hashed_once_and_a_new_one_takes_effect_on_a_reload() {
    let origin = Origin::start("a");
    let config = Config::of(Lane::Express, [&origin]).route(ROUTE);
    let launch = Launch::run(&config).file("htpasswd", entry("-B -C 4", "ann", "old").await);
    let cirque = Cirque::ready(launch.spawn()).await;
    let status = async |credentials| cirque.get("/").signed(credentials).await.status;

    assert_eq!(
        [
            status("ann:old").await,
            status("ann:old").await,
            status("ann:old").await
        ],
        [200; 3]
    );
    let cache = cirque.cache("auth").await;
    assert_eq!((cache.hits, cache.misses, cache.size), (2, 1, 1));

    std::fs::write(
        cirque.path("htpasswd"),
        entry("-B -C 4", "ann", "new").await,
    )
    .unwrap();
    cirque.reload(&config).await;
    assert_eq!(
        [status("ann:old").await, status("ann:new").await],
        [401, 200]
    );
}

#[tokio::test]
async fn slow_hashes_hold_up_no_other_request_and_their_queue_is_bounded() {
    let origin = Origin::start("a");
    // It would take days to compute, so no guess is ever answered.
    let file = entry("-B -C 4", "ann", "secret")
        .await
        .replace("$04$", "$31$");
    let config = Config::of(Lane::Express, [&origin])
        .top("threads: 1")
        .h2c()
        .top("limits: {streams: 512}");
    let config = config
        .route(ROUTE)
        .route("{path: /open, pool: web, auth: off}");
    let cirque = Cirque::ready(Launch::run(config).file("htpasswd", file).spawn()).await;
    let client = cirque.h2c().await;
    client.get("/open").await;

    let guesses =
        (0..257).map(|number| Box::pin(client.get("/").signed(&format!("ann:{number}")).begin()));
    let (refused, _, _waiting) = futures::future::select_all(guesses).await;

    assert_eq!(refused.status, 503);
    let others = join_all([
        cirque.get("/open").into_future(),
        client.get("/open").into_future(),
    ])
    .await;
    assert!(others.iter().all(|reply| reply.status == 200));
}

#[apply(in_every_way)]
async fn for_the_cache_it_has_credentials_even_if_the_backend_gets_none(way: Way) {
    let origin = answering("a", 200, &[("cache-control", "max-age=600")], "");
    let route = "{pool: web, cache: {}, auth: {basic: {file: htpasswd}}, request_headers: {remove: [Authorization]}}";
    let launch = Launch::run(way.config([&origin]).route(route));
    let (_cirque, client) = way
        .launch(launch.file("htpasswd", entry("-s", "ann", "a").await))
        .await;

    for _ in 0..2 {
        assert_eq!(client.get("/").signed("ann:a").await.status, 200);
    }

    assert_eq!(origin.requests().len(), 2);
    assert_eq!(origin.last_request().header("authorization"), None);
}
