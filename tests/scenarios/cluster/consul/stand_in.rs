//! As much of a Consul agent's HTTP API as the scenarios use.

use std::collections::BTreeMap;

use http::Response;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::agent::{NODE, TOKEN};
use crate::cluster::tap::{parameter, path_of};
use crate::harness::*;

#[derive(Default)]
struct Catalog {
    changes: u64,
    /// By id, as they were registered, but with their checks' current status and `Maintenance`.
    services: BTreeMap<String, Value>,
}

/// Makes the origin an agent with nothing registered.
pub fn serve(origin: &Origin) {
    let (catalog, _) = watch::channel(Catalog::default());
    origin.handle(move |request| answer(request, catalog.clone()));
}

async fn answer(request: Received, catalog: watch::Sender<Catalog>) -> Option<Response<Body>> {
    if request.header("x-consul-token") != Some(TOKEN) {
        return respond(403, "ACL not found");
    }
    let Some(name) = path_of(&request).strip_prefix("/v1/health/service/") else {
        catalog.send_modify(|catalog| catalog.change(&request));
        return respond(200, "");
    };
    if parameter(&request, "dc").iter().any(|it| it != "dc1") {
        return respond(500, "No path to datacenter");
    }
    let seen = parameter(&request, "index").pop();
    let seen: u64 = seen.map_or(0, |index| index.parse().unwrap());
    let mut changes = catalog.subscribe();
    let current = changes.wait_for(|it| it.index() > seen).await.ok()?;
    let entries = current.entries(name, &parameter(&request, "tag"));
    let head = Response::builder().header("x-consul-index", current.index());
    let head = head.header("content-type", "application/json");
    head.body(full(entries.to_string())).ok()
}

impl Catalog {
    fn index(&self) -> u64 {
        self.changes + 1
    }

    fn change(&mut self, request: &Received) {
        let body: Value = serde_json::from_slice(request.body.as_ref().unwrap()).unwrap();
        self.changes += 1;
        match path_of(request).rsplit_once('/').unwrap() {
            ("/v1/agent/service", "register") => {
                let id = body["ID"].as_str().unwrap().to_owned();
                self.services.insert(id, body);
            }
            ("/v1/agent/service/deregister", id) => {
                self.services.remove(id);
            }
            ("/v1/agent/service/maintenance", id) => {
                let enable = parameter(request, "enable") == ["true"];
                self.services.get_mut(id).unwrap()["Maintenance"] = json!(enable);
            }
            ("/v1/agent/check/update", check) => {
                let id = check.strip_prefix("service:").unwrap();
                self.services.get_mut(id).unwrap()["Check"]["Status"] = body["Status"].clone();
            }
            other => panic!("the stand-in has no {other:?}"),
        }
    }

    fn entries(&self, name: &str, tags: &[String]) -> Value {
        let wanted = |service: &&Value| {
            let has = |tag: &String| service["Tags"].as_array().unwrap().contains(&json!(tag));
            service["Name"] == name && tags.iter().all(has)
        };
        self.services.values().filter(wanted).map(entry).collect()
    }
}

fn entry(service: &Value) -> Value {
    let id = service["ID"].as_str().unwrap();
    let check = |check: &str, status: &str, of: &str| json!({"Node": NODE, "CheckID": check, "Status": status, "ServiceID": of});
    let status = service["Check"]["Status"].as_str().unwrap();
    let mut checks = vec![check("serfHealth", "passing", "")];
    if service["Maintenance"] == true {
        checks.push(check(&format!("_service_maintenance:{id}"), "critical", id));
    }
    checks.push(check(&format!("service:{id}"), status, id));
    json!({
        "Node": {"Node": NODE, "Address": "127.0.0.1", "Datacenter": "dc1"},
        "Service": {
            "ID": id,
            "Service": service["Name"],
            "Tags": service["Tags"],
            "Address": service["Address"],
            "Meta": null,
            "Port": service["Port"],
            "Weights": service["Weights"],
        },
        "Checks": checks,
    })
}
