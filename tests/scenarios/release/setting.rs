//! What these scenarios need beyond the harness, and the harness itself.
//!
//! The recordings hold the names, ids and settings that are used here, so none of them may change.

use std::fmt::Display;
use std::future::ready;
use std::path::{Path, PathBuf};

use http::{HeaderMap, Response};

pub use super::recording::{Facts, Recording, assert_kept};
pub use crate::affinity::setting::*;

pub fn current_binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_cirque"))
}

pub fn release_binary() -> PathBuf {
    let path = std::env::var_os("RELEASE_BINARY").expect("RELEASE_BINARY, which make sets");
    std::fs::canonicalize(path).expect("a binary at RELEASE_BINARY")
}

pub async fn start(program: &Path, config: impl Display) -> Cirque {
    let cirque = Cirque::ready(Launch::run(config).program(program).spawn()).await;
    cirque.until_store_is_up().await;
    cirque
}

/// `a`, `b` and `c`. Each issues the session `ID` at `/login/ID`, and lets `/site/…` be cached,
/// with its path as a tag.
pub fn origins() -> [Origin; 3] {
    Origin::several().map(|origin| {
        origin.handle(|Received { target, .. }| {
            let head = Response::builder();
            let head = match target.rsplit_once('/') {
                Some(("/login", id)) => head.header("x-session", id),
                _ if target.starts_with("/site/") => head
                    .header("cache-control", "max-age=3600")
                    .header("surrogate-key", &target),
                _ => head,
            };
            ready(head.body(full("")).ok())
        });
        origin
    })
}

/// Sessions are learned in the pool `web`, and `/site` is cached.
pub fn learning(lane: Lane, origins: &[Origin]) -> Config {
    Config::new(lane)
        // Only a notice, and never its age, is to end a local copy of a pin.
        .top("caches: {session: {ttl: 1h}}")
        .pool("site", origins)
        .route("{path: /site, pool: site, cache: {}}")
        .pool("web", origins)
        .affinity(format!("{LEARN}, ttl: 365d"))
        .route("{pool: web}")
}

/// The session that a response of `home` with this header would begin.
pub fn session_from(header: &'static str, value: &str, home: &str) -> Session {
    let mut headers = HeaderMap::new();
    headers.insert(header, value.parse().unwrap());
    headers.insert("x-origin", home.parse().unwrap());
    Session::issued_in(&Reply {
        status: 200,
        headers,
        body: "".into(),
    })
}

pub fn session(id: &str, home: &str) -> Session {
    session_from("x-session", id, home)
}

impl Cirque {
    /// Pins `id` to `home`, by draining the other origins meanwhile.
    pub async fn open_on(&self, origins: &[Origin], id: &str, home: &str) {
        let others = || origins.iter().filter(|origin| origin.name != home);
        for origin in others() {
            self.order(origin, "drain").await;
        }
        assert_eq!(self.open(&format!("/login/{id}")).await.home, home);
        for origin in others() {
            self.order(origin, "enable").await;
        }
    }

    pub async fn fill_cache(&self, target: &str) {
        self.get(target).await;
        eventually(async || self.has(target).await).await;
    }
}
