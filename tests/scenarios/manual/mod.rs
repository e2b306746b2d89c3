//! The samples, the docs and the schema say what the parser does.

mod keys;
mod samples;
mod schema;
mod trial;

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

async fn schema() -> Value {
    Command::new("schema").run().await.json()
}

fn yaml(text: &str) -> Value {
    let parsed = serde_saphyr::from_str(text);
    parsed.unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// The schema of each key, by a path such as `pools.health.rise`, which skips lists and names.
fn keys_in(schema: &Value) -> BTreeMap<String, &Value> {
    let mut keys = BTreeMap::new();
    for (name, key) in schema["properties"].as_object().into_iter().flatten() {
        keys.insert(name.clone(), key);
        let below = keys_in(key).into_iter();
        keys.extend(below.map(|(path, key)| (format!("{name}.{path}"), key)));
    }
    let forms = schema["anyOf"].as_array().into_iter().flatten();
    let members = ["items", "additionalProperties"].map(|it| schema.get(it));
    keys.extend(forms.chain(members.into_iter().flatten()).flat_map(keys_in));
    keys
}

struct Validator(boon::Schemas, boon::SchemaIndex);

impl Validator {
    /// Compiling checks the schema itself against its draft.
    fn of(schema: &Value) -> Self {
        let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
        compiler.add_resource("urn:cirque", schema.clone()).unwrap();
        let index = compiler.compile("urn:cirque", &mut schemas).unwrap();
        Self(schemas, index)
    }

    fn validate(&self, config: &Value) -> Result<(), String> {
        let verdict = self.0.validate(config, self.1);
        verdict.map_err(|error| format!("{error:#}"))
    }
}
