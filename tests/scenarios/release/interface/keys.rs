//! Config keys, with each one's choices and default, as the schema gives them.

use std::path::Path;

use serde_json::Value;

use crate::harness::Command;
use crate::release::recording::Facts;

pub async fn list(program: &Path) -> Facts {
    let (schema, mut facts) = (Command::of(program, "schema").run().await, Facts::new());
    describe("", &schema.json(), &mut facts);
    facts
}

fn describe(path: &str, schema: &Value, facts: &mut Facts) {
    let each = |keyword: &str| schema[keyword].as_array().into_iter().flatten();
    facts.extend(each("enum").map(|choice| format!("{path} may be {choice}")));
    facts.extend(
        schema
            .get("default")
            .map(|it| format!("{path} defaults to {it}")),
    );
    for form in each("anyOf") {
        describe(path, form, facts);
    }
    for (keyword, step) in [("items", "[]"), ("additionalProperties", ".*")] {
        if let Some(member) = schema.get(keyword) {
            describe(&format!("{path}{step}"), member, facts);
        }
    }
    for (name, key) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        describe(&path, key, facts);
        facts.insert(path);
    }
}
