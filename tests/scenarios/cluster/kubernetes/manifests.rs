//! The files of `packaging/kubernetes` are valid, and are enough for a pod to find its backends.

use std::fs;
use std::net::SocketAddr;

use serde_json::{Value, json};

use super::cluster::{Cluster, MANIFESTS, manifest};
use crate::cluster::pool::{isolated, reached};
use crate::cluster::twins::Server;
use crate::harness::*;

const ADMIN_TOKEN: &str = "0123456789abcdef0123456789abcdef";
const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

fn shipped_config() -> String {
    let map = manifest("configmap.yaml");
    map["data"]["cirque.yaml"].as_str().unwrap().into()
}

fn path_of(probe: &str) -> String {
    let deployment = manifest("deployment.yaml");
    let container = &deployment["spec"]["template"]["spec"]["containers"][0];
    container[probe]["httpGet"]["path"].as_str().unwrap().into()
}

#[test]
fn only_the_start_of_a_pod_depends_on_discovery() {
    assert_eq!(path_of("startupProbe"), "/readyz?discovery=true");
    assert_eq!(path_of("readinessProbe"), "/readyz");
}

#[tokio::test]
async fn the_config_passes_check() {
    let launch = Launch::command("check -c cirque.yaml").file("cirque.yaml", shipped_config());

    let check = isolated(launch).env("ADMIN_TOKEN", ADMIN_TOKEN).spawn();

    assert!(check.exit().await.success());
}

#[test]
fn the_deployment_has_the_ports_of_the_config_and_time_for_its_shutdown() {
    let config: Value = serde_saphyr::from_str(&shipped_config()).unwrap();
    let deployment = manifest("deployment.yaml");
    let pod = &deployment["spec"]["template"]["spec"];
    let port = |of: &Value| {
        let address: SocketAddr = of["address"].as_str().unwrap().parse().unwrap();
        address.port()
    };
    let seconds = |key: &str| {
        let duration = humantime::parse_duration(config[key].as_str().unwrap());
        duration.unwrap().as_secs()
    };

    let ports = json!([
        {"name": "http", "containerPort": port(&config["listeners"][0])},
        {"name": "admin", "containerPort": port(&config["admin"])},
    ]);
    assert_eq!(pod["containers"][0]["ports"], ports);
    let grace = pod["terminationGracePeriodSeconds"].as_u64().unwrap();
    assert!(seconds("shutdown_delay") + seconds("shutdown_timeout") < grace);
}

/// Runs the shipped config with what the kubelet gives a pod. It needs a mount namespace.
async fn serve_as_a_pod(cluster: &Cluster, api: SocketAddr) {
    let [a, b] = cluster.pods().await;
    cluster.publish(&[a.ready()]).await;
    run_tool("mount -t tmpfs none /var/run", "").await;
    fs::create_dir_all(SERVICE_ACCOUNT).unwrap();
    let authority = fs::read_to_string(cluster.authority.cert_file()).unwrap();
    for (name, text) in [
        ("token", cluster.token.as_str()),
        ("ca.crt", authority.as_str()),
        ("namespace", "shop"),
    ] {
        fs::write(format!("{SERVICE_ACCOUNT}/{name}"), text).unwrap();
    }
    let launch = isolated(Launch::run(
        shipped_config().replace("0.0.0.0", "127.0.0.1"),
    ))
    .env("ADMIN_TOKEN", ADMIN_TOKEN)
    .env("KUBERNETES_SERVICE_HOST", api.ip())
    .env("KUBERNETES_SERVICE_PORT", api.port());

    let cirque = Cirque::ready(launch.spawn()).await;
    assert_eq!(reached(&cirque).await, "a");
    for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
        assert_eq!(cirque.admin().get(&path_of(probe)).await.status, 200);
    }

    cluster.publish(&[b.ready()]).await;
    eventually(async || cirque.get("/").await.header("x-origin") == Some("b")).await;
    assert!(cirque.stderr.matching("web has failed").is_empty());
}

#[apply(on_its_own_machine)]
async fn a_pod_finds_its_cluster_and_its_namespace(_machine: &Machine) {
    let cluster = Cluster::start(Server::StandIn).await;
    let (_tap, address) = cluster.tap().await;

    serve_as_a_pod(&cluster, address).await;
}

mod real {
    use super::*;
    use crate::cluster::twins::in_namespaces;

    #[tokio::test]
    #[ignore = "make test-cluster runs it"]
    async fn the_shipped_role_is_enough_for_a_pod() {
        let path = concat!(module_path!(), "::the_shipped_role_is_enough_for_a_pod");
        in_namespaces(path, async {
            let cluster = Cluster::start(Server::Real).await;

            serve_as_a_pod(&cluster, cluster.api.address).await;

            for path in ["/api/v1/namespaces/shop/secrets", "/api/v1/nodes"] {
                cluster.until_answer(&cluster.token, path, 403).await;
            }
        })
        .await;
    }

    /// The namespace warns of whatever the `restricted` Pod Security Standard forbids.
    #[tokio::test]
    #[ignore = "make test-cluster runs it"]
    async fn every_file_is_accepted_without_a_warning() {
        let path = concat!(module_path!(), "::every_file_is_accepted_without_a_warning");
        in_namespaces(path, async {
            let cluster = Cluster::start(Server::Real).await;

            for file in fs::read_dir(MANIFESTS).unwrap() {
                let name = file.unwrap().file_name().into_string().unwrap();
                let reply = cluster.put(&manifest(&name)).await;
                assert_eq!(reply.header("warning"), None, "{name}");
            }

            let mut deployment = manifest("deployment.yaml");
            deployment["spec"]["template"]["spec"]["hostPID"] = json!(true);
            assert!(cluster.put(&deployment).await.header("warning").is_some());
            deployment["spec"]["replcias"] = json!(2);
            let refusal = cluster.try_put(&deployment).await;
            assert!(refusal.status >= 400 && refusal.text().contains("replcias"));
        })
        .await;
    }
}
