//! The directories of a quorum of three.

use std::fs;
use std::path::{Path, PathBuf};

use futures::future::join_all;
use http::Method;
use tempfile::TempDir;

use super::fixed_address::FixedAddress;
use super::setting::*;
use crate::harness::peers::{TOKEN, leader_of};

const FILE: &str = "peers.tar.gz";
const HOSTS: [u8; 3] = [11, 12, 13];

/// A directory belongs to its nodes' addresses, so these cannot be on free ports.
struct Nodes {
    addresses: Vec<FixedAddress>,
    directory: TempDir,
    origins: [Origin; 3],
    authority: Certificate,
}

impl Nodes {
    async fn claim() -> Self {
        let mut addresses = Vec::new();
        for host in HOSTS {
            addresses.push(FixedAddress::claim(host).await);
        }
        Self {
            addresses,
            directory: TempDir::new().unwrap(),
            origins: origins(),
            authority: Certificate::authority(),
        }
    }

    async fn start(&self, adapt: impl Fn(Launch) -> Launch) -> Vec<Cirque> {
        let names = self.addresses.iter().map(|it| it.address.to_string());
        let nodes: Vec<_> = names.collect();
        let starting = nodes.iter().enumerate().map(|(index, name)| {
            let dir = self.directory.path().join(index.to_string());
            let peers = format!("nodes: {nodes:?}, name: '{name}', token: {TOKEN}, dir: {dir:?}");
            let store = format!("store: {{peers: {{{peers}}}, {PATIENT}}}");
            let launch = Launch::run(learning(Lane::Express, &self.origins).top(store));
            Cirque::ready(adapt(launch.env("SSL_CERT_FILE", self.authority.cert_file())).spawn())
        });
        let replicas = join_all(starting).await;
        leader_of(&replicas).await;
        replicas
    }

    async fn tar(&self, action: &str, recording: &Recording, members: &str) {
        let (archive, directory) = (recording.0.join(FILE), self.directory.path());
        let mut tar = tokio::process::Command::new("tar");
        tar.args(action.split(' ')).arg("--file").arg(archive);
        tar.args(members.split_terminator(' '))
            .current_dir(directory);
        assert!(patiently(tar.status()).await.unwrap().success());
    }
}

/// Waits, since an election may come at any time on a busy machine. A lost pin would stay lost.
async fn until_pins_are_held(replicas: &[Cirque]) {
    for replica in replicas {
        eventually(async || replica.honours(&session("kept", "c")).await).await;
        eventually(async || replica.honours(&session("moved", "a")).await).await;
        eventually(async || replica.about(Method::GET, "ended").await.status == 404).await;
    }
}

/// Peers store when a pin expires, which is a year away at most. So that the recorded pins last,
/// the release writes them with its clock set ahead.
async fn build_future_clock(directory: &Path) -> PathBuf {
    let library = directory.join("future_clock.so");
    let compile = format!("cc -shared -fPIC -o {} -x c -", library.display());
    run_tool(&compile, include_str!("future_clock.c")).await;
    library
}

/// One node is killed, so that its next start replays the log. The others stop in good order.
pub async fn record(program: &Path, recording: &Recording) {
    let nodes = Nodes::claim().await;
    let clock = build_future_clock(nodes.directory.path()).await;
    let adapt = |launch: Launch| launch.program(program).env("LD_PRELOAD", clock.display());
    let mut replicas = nodes.start(adapt).await;
    for (id, home) in [
        ("kept", "c"),
        ("moved", "b"),
        ("ended", "a"),
        ("moved", "a"),
    ] {
        replicas[0].open_on(&nodes.origins, id, home).await;
    }
    assert_eq!(replicas[0].about(Method::DELETE, "ended").await.status, 200);
    until_pins_are_held(&replicas).await;

    replicas.remove(0).crash().await;
    for replica in replicas {
        replica.signal(SIGTERM);
        assert!(replica.exit().await.success());
    }
    let create = "--create --gzip --owner=0 --group=0 --numeric-owner --mtime=@0";
    nodes.tar(create, recording, "0 1 2").await;
}

#[tokio::test]
async fn a_quorum_opens_with_its_pins_and_takes_more() {
    for recording in Recording::all() {
        let nodes = Nodes::claim().await;
        nodes.tar("--extract --no-same-owner", &recording, "").await;
        let manifest = || fs::read(nodes.directory.path().join("0/manifest")).unwrap();
        let released_manifest = manifest();

        let replicas = nodes.start(|launch| launch).await;

        until_pins_are_held(&replicas).await;
        let new = replicas[0].open("/login/new").await;
        eventually(async || replicas[1].honours(&new).await).await;
        // It holds the format's version, and nodes that differ in that do not mix.
        assert_eq!(manifest(), released_manifest);
    }
}
