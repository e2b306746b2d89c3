//! For a value of the wrong form: which key it belongs to, what that key takes, and an example.
//! All three come from the schema, so every key has them.

use serde::Deserialize;
use serde_json::Value;

use super::error::{Problem, Spot};
use super::file::{Entries, Shape};
use super::{schema, yaml};

const FORMS: [(&str, &str); 2] = [("object", "a mapping"), ("array", "a list")];

/// Any YAML, with its places.
#[derive(Deserialize)]
#[serde(transparent)]
struct Node(Shape<Entries<Node>, Node>);

/// `None` if no key of the schema has its value there.
pub fn expected_at(text: &str, spot: Spot) -> Option<Problem> {
    let (tree, root): (Node, _) = (yaml::parse(text, spot.file).ok()?, schema());
    let mut steps = Vec::new();
    find(&tree, spot, &mut steps).then_some(())?;

    let schemas = Schemas(&root);
    let (mut schema, mut key) = (&root, None);
    for step in &steps {
        schema = schemas.below(schema, *step)?;
        key = step.map(|name| (name, schema)).or(key);
    }
    let (name, of_key) = key.filter(|(name, _)| !yaml::quoted(name).is_empty())?;
    let subject = match steps.last()? {
        Some(_) => format!("for `{name}`"),
        None => format!("for an item of `{name}`"),
    };
    let cause = format!("expected {} {subject}", schemas.forms_of(schema));
    let example = schemas.example(of_key, name, 0);
    Some(Problem::new(cause).help(format!("for example, `{name}: {example}`")))
}

/// Leaves in `steps` the way to the value at `spot`: a key, or `None` for an item of a list.
fn find<'a>(Node(node): &'a Node, spot: Spot, steps: &mut Vec<Option<&'a str>>) -> bool {
    let here = node.spot();
    if !steps.is_empty() && (here.line, here.column) == (spot.line, spot.column) {
        return true;
    }
    let children: Vec<_> = match node {
        Shape::Text(_) => Vec::new(),
        Shape::List(list) => list.value.iter().map(|item| (None, item)).collect(),
        Shape::Mapping(mapping) => (mapping.value.0.iter())
            .filter(|(key, _)| !(steps.is_empty() && key.raw.starts_with("x-")))
            .map(|(key, value)| (Some(key.raw.as_str()), value))
            .collect(),
    };
    children.into_iter().any(|(step, child)| {
        steps.push(step);
        let is_found = find(child, spot, steps);
        if !is_found {
            steps.pop();
        }
        is_found
    })
}

struct Schemas<'a>(&'a Value);

impl<'a> Schemas<'a> {
    /// The forms of a schema that say what type they are of.
    fn alternatives(&self, schema: &'a Value) -> Vec<&'a Value> {
        let target = (schema["$ref"].as_str()).and_then(|it| self.0.pointer(it.strip_prefix('#')?));
        let inner = ["anyOf", "allOf"].map(|keyword| schema[keyword].as_array());
        let inner = inner.into_iter().flatten().flatten().chain(target);
        let mut forms: Vec<_> = inner.flat_map(|it| self.alternatives(it)).collect();
        forms.extend(
            ["type", "enum", "const"]
                .iter()
                .find_map(|it| schema.get(it).and(Some(schema))),
        );
        forms
    }

    fn below(&self, schema: &'a Value, step: Option<&str>) -> Option<&'a Value> {
        self.alternatives(schema).into_iter().find_map(|form| {
            let named = |name| {
                form["properties"]
                    .get(name)
                    .or(form.get("additionalProperties"))
            };
            step.map_or(form.get("items"), named)
                .filter(|it| it.is_object())
        })
    }

    fn forms_of(&self, schema: &'a Value) -> String {
        let mut forms = Vec::new();
        let takes_off = self
            .alternatives(schema)
            .iter()
            .any(|it| it["const"] == false);
        for form in self.alternatives(schema).into_iter().rev() {
            let words = match FORMS.iter().find(|(kind, _)| form["type"] == *kind) {
                Some((_, words)) => words,
                None if takes_off => "`off`",
                None => "a single value",
            };
            forms.extend((!forms.contains(&words)).then_some(words));
        }
        forms.join(" or ")
    }

    /// Where the schema gives no value, the key's name in capitals stands for one.
    fn example(&self, schema: &'a Value, name: &str, depth: usize) -> String {
        let given = schema.pointer("/examples/0").or(schema.get("default"));
        let given = given.map(|it| it.as_str().map_or_else(|| it.to_string(), Into::into));
        let forms = self.alternatives(schema);
        let Some(form) = forms.last().filter(|_| depth < 4) else {
            return name.to_ascii_uppercase();
        };
        match (form["type"].as_str(), given) {
            (Some("array"), Some(given)) => format!("[{given}]"),
            (Some("array"), None) => format!("[{}]", self.example(&form["items"], name, depth + 1)),
            (Some("object"), Some(given)) => given,
            (Some("object"), None) => format!("{{{}}}", self.keys(form, depth + 1).join(", ")),
            (_, given) => given.unwrap_or_else(|| name.to_ascii_uppercase()),
        }
    }

    /// Those that are required, or else one.
    fn keys(&self, section: &'a Value, depth: usize) -> Vec<String> {
        let Some(keys) = section["properties"].as_object() else {
            let value = self.example(&section["additionalProperties"], "value", depth);
            return vec![format!("NAME: {value}")];
        };
        let required = ["/required", "/anyOf/0/required", "/oneOf/0/required"];
        let required = required.iter().find_map(|it| section.pointer(it));
        let names: Vec<_> = match required.and_then(Value::as_array) {
            Some(names) => names.iter().filter_map(Value::as_str).collect(),
            None => keys.keys().map(String::as_str).take(1).collect(),
        };
        let key = |name| {
            Some(format!(
                "{name}: {}",
                self.example(keys.get(name)?, name, depth)
            ))
        };
        names.into_iter().filter_map(key).collect()
    }
}
