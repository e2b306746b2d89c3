//! As much of the Kubernetes API as the scenarios use.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use http::Response;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc::UnboundedSender;

use super::api_server::ADMIN_TOKEN;
use super::cluster::{SECRETS, SLICES};
use crate::cluster::tap::{parameter, path_of};
use crate::harness::*;

pub struct StandIn {
    pub origin: Origin,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// By path.
    objects: BTreeMap<String, Value>,
    version: u64,
    /// The earliest version from which a watch can begin.
    oldest: u64,
    events: Vec<(u64, Value)>,
    watches: Vec<Watch>,
}

struct Watch {
    selector: String,
    stream: UnboundedSender<Bytes>,
}

impl StandIn {
    pub fn stopped() -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let (origin, shared) = (Origin::dead("kubernetes"), Arc::clone(&state));
        origin.handle(move |request| ready(Some(shared.lock().answer(&request))));
        Self { origin, state }
    }

    /// Like the real server, it comes back with its objects and without their history.
    pub fn start(&self) {
        let mut state = self.state.lock();
        state.oldest = state.version;
        drop(state);
        self.origin.restart();
    }
}

impl State {
    fn answer(&mut self, request: &Received) -> Response<Body> {
        let credential = request.header("authorization").unwrap_or_default();
        let token = credential.trim_start_matches("Bearer ");
        // A token is the name of the secret to which it is bound.
        if token != ADMIN_TOKEN && !self.objects.contains_key(&format!("{SECRETS}/{token}")) {
            return refusal(401, "Unauthorized");
        }
        let body = || serde_json::from_slice::<Value>(request.body.as_ref().unwrap()).unwrap();
        match (request.method.as_str(), path_of(request)) {
            ("PATCH", path) => {
                let is_known = self.objects.contains_key(path);
                let object = self.record(if is_known { "MODIFIED" } else { "ADDED" }, body());
                self.objects.insert(path.into(), object.clone());
                reply(200, &object)
            }
            ("DELETE", path) => {
                let object = self.objects.remove(path).unwrap();
                reply(200, &self.record("DELETED", object))
            }
            ("POST", _) => {
                let token = body()["spec"]["boundObjectRef"]["name"].clone();
                reply(201, &json!({"status": {"token": token}}))
            }
            ("GET", "/readyz") => Response::new(full("ok")),
            ("GET", SLICES) if parameter(request, "watch").is_empty() => self.list(request),
            ("GET", SLICES) => self.watch(request),
            (_, path) => self.get(path),
        }
    }

    fn record(&mut self, kind: &str, mut object: Value) -> Value {
        self.version += 1;
        object["metadata"]["resourceVersion"] = json!(self.version.to_string());
        if object["kind"] == "EndpointSlice" {
            // The real server writes an empty list so.
            if object["endpoints"] == json!([]) {
                object["endpoints"] = Value::Null;
            }
            let event = json!({"type": kind, "object": object});
            self.watches.iter().for_each(|watch| watch.offer(&event));
            self.events.push((self.version, event));
        }
        object
    }

    /// Any cluster role is taken for the right to read nodes.
    fn get(&self, path: &str) -> Response<Body> {
        let mut objects = self.objects.values();
        if !objects.any(|object| object["kind"] == "ClusterRoleBinding") {
            return refusal(403, "Forbidden");
        }
        match self.objects.get(path) {
            Some(object) => reply(200, object),
            None => refusal(404, "NotFound"),
        }
    }

    fn list(&self, request: &Received) -> Response<Body> {
        let selector = parameter(request, "labelSelector").concat();
        let selected = self.objects.values().filter(|it| selects(&selector, it));
        let mut items: Vec<Value> = selected.cloned().collect();
        for item in &mut items {
            let fields = item.as_object_mut().unwrap();
            fields.retain(|name, _| name != "kind" && name != "apiVersion");
        }
        let list = json!({
            "kind": "EndpointSliceList",
            "apiVersion": "discovery.k8s.io/v1",
            "metadata": {"resourceVersion": self.version.to_string()},
            "items": items,
        });
        reply(200, &list)
    }

    fn watch(&mut self, request: &Received) -> Response<Body> {
        let from = parameter(request, "resourceVersion").concat();
        let from: u64 = from.parse().unwrap();
        if from < self.oldest {
            let expiry = json!({"type": "ERROR", "object": status(410, "Expired")});
            return reply(200, &expiry);
        }
        let (stream, body) = channel();
        let selector = parameter(request, "labelSelector").concat();
        let watch = Watch { selector, stream };
        for (_, event) in self.events.iter().filter(|(version, _)| *version > from) {
            watch.offer(event);
        }
        watch.send(&json!({"type": "BOOKMARK", "object": {
            "kind": "EndpointSlice",
            "apiVersion": "discovery.k8s.io/v1",
            "metadata": {"resourceVersion": self.version.to_string()},
            "addressType": "",
            "endpoints": null,
            "ports": null,
        }}));
        self.watches.push(watch);
        Response::new(body)
    }
}

impl Watch {
    fn offer(&self, event: &Value) {
        if selects(&self.selector, &event["object"]) {
            self.send(event);
        }
    }

    fn send(&self, event: &Value) {
        let _ = self.stream.send(format!("{event}\n").into());
    }
}

fn selects(selector: &str, object: &Value) -> bool {
    let has = |(label, value): (&str, &str)| object["metadata"]["labels"][label] == value;
    object["kind"] == "EndpointSlice" && selector.split_once('=').is_none_or(has)
}

fn status(code: u16, reason: &str) -> Value {
    json!({
        "kind": "Status",
        "apiVersion": "v1",
        "metadata": {},
        "status": "Failure",
        "message": reason,
        "reason": reason,
        "code": code,
    })
}

pub fn refusal(code: u16, reason: &str) -> Response<Body> {
    reply(code, &status(code, reason))
}

fn reply(code: u16, body: &Value) -> Response<Body> {
    let head = Response::builder().status(code);
    let head = head.header("content-type", "application/json");
    head.body(full(format!("{body}\n"))).unwrap()
}
