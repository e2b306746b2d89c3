//! The files in `conf/monitoring` and `conf/docker`, against running balancers.

mod compose;
mod prometheus;
mod queries;
mod troubled;

fn path(name: &str) -> String {
    format!("{}/conf/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn read(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

/// A YAML or JSON file.
fn document(name: &str) -> serde_json::Value {
    serde_saphyr::from_str(&read(name)).unwrap()
}
