//! What the Compose file starts, as processes: its config, on loopback in place of its network.

use serde_json::Value;

use super::{document, read};
use crate::affinity::setting::*;

const TOKEN: &str = "for-both-replicas";

fn launch(service: &Value, redis: &Redis, apps: &[Origin]) -> Launch {
    let mount = service["volumes"][0].as_str().unwrap();
    let (file, place) = mount.trim_end_matches(":ro").split_once(':').unwrap();
    assert!(read("docker/Dockerfile").contains(&format!(r#"CMD ["run", "-c", "{place}"]"#)));

    let apps: Vec<_> = apps.iter().map(Origin::to_string).collect();
    let store = format!("{}\n  {PATIENT}", redis.url());
    let mut swaps = vec![
        ("redis://redis:6379".to_owned(), store),
        ("app:80".into(), apps.join(", ")),
    ];
    for published in service["ports"].as_array().unwrap() {
        let port = published.as_str().unwrap().rsplit(':').next().unwrap();
        swaps.push((format!("0.0.0.0:{port}"), "127.0.0.1:0".into()));
    }
    let mut config = read(&format!("docker/{file}"));
    for (written, actual) in swaps {
        assert!(config.contains(&written), "{file} has no {written}");
        config = config.replace(&written, &actual);
    }
    assert!(!config.contains("0.0.0.0"), "a port is not published");

    let variables = service["environment"].as_object().unwrap().keys();
    variables.fold(Launch::run(config), |launch, name| launch.env(name, TOKEN))
}

#[tokio::test]
async fn check_accepts_the_config_of_the_compose_file() {
    let check = Launch::command("check -c cirque.yaml").env("ADMIN_TOKEN", TOKEN);
    let check = check.file("cirque.yaml", read("docker/cirque.yaml"));

    assert!(check.spawn().exit().await.success());
}

#[tokio::test]
async fn the_replicas_of_the_compose_file_share_sessions() {
    let (redis, apps) = (Redis::start().await, apps::<3>());
    let services = &document("docker/compose.yml")["services"];
    assert!(services["redis"].is_object() && services["app"].is_object());
    let start = async |name: &str| {
        let replica = Cirque::ready(launch(&services[name], &redis, &apps).spawn()).await;
        assert_eq!(replica.admin().get("/readyz").await.status, 200);
        assert_eq!(replica.admin().get("/metrics").await.status, 401);
        eventually(async || {
            let page = replica.admin().get("/metrics");
            let page = page.header("authorization", &format!("Bearer {TOKEN}"));
            page.await.text().contains("cirque_store_up 1")
        })
        .await;
        replica
    };
    let (first, second) = (start("cirque-1").await, start("cirque-2").await);

    let mut sessions = Vec::new();
    for key in 0..30 {
        sessions.push(first.bring(&format!("key-{key}")).await);
    }
    // In the same order, two round robins could agree by themselves.
    sessions.reverse();

    assert_eq!(misrouted(&second, &sessions).await, 0);
    assert_eq!(pins(&redis).await, 30);
    assert!(apps.iter().all(|app| !app.requests().is_empty()));
}
