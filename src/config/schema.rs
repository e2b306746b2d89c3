//! The JSON Schema of the file, derived from the types that the parser fills.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::transform::Transform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::file::{self, Entries, Nothing, Optional, Shape};
use super::value::MAX_COUNT;
use super::yaml::{At, Text};

const VARIABLE: &str = r"\$\{[A-Za-z_][A-Za-z0-9_]*(:-[^}]*)?\}";
const SWITCH: &str =
    "^([Tt][Rr][Uu][Ee]|[Ff][Aa][Ll][Ss][Ee]|[Yy][Ee][Ss]|[Nn][Oo]|[Oo][Nn]|[Oo][Ff][Ff])$";
const DIGITS: &str = "^[0-9][0-9_]*$";
const DURATION: &str = concat!(
    r"^(0|([0-9]+(\.[0-9]+)? *(nanos|millis|[nuµm]sec|[nuµm]s|s|secs?|seconds?|m|mins?|minutes?",
    "|h|hrs?|hours?|d|days?|w|wks?|weeks?|months?|y|yrs?|years?) *)+)$"
);
const SIZE: &str = r"^[0-9]+(\.[0-9]+)? *([KkMmGgTtPpEe][Ii]?)?[Bb]?$";
const ADDRESS: &str = r"^(([0-9]+(\.[0-9]+){3}|\[[0-9A-Fa-f:.%]+\]|localhost|\*)?:)?[0-9]+$";
const OFF: &str = "^([Ff][Aa][Ll][Ss][Ee]|[Nn][Oo]|[Oo][Ff][Ff])$";
const STATUS: &str = "^[1-5]([Xx][Xx]|[0-9][0-9]( *- *[1-5][0-9][0-9])?)$";
const ERROR_STATUS: &str = "^[45]([Xx][Xx]|[0-9][0-9]( *- *[45][0-9][0-9])?)$";

/// In draft 7, which more editors know than any later one.
pub fn schema() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let generator = settings.into_generator();
    generator.into_root_schema_for::<file::Config>().to_value()
}

/// How a key's value is written. A variable may stand for any single value, or for part of one.
#[derive(Clone, Copy)]
pub enum Form {
    Anything,
    /// Any text, of which this is an example.
    Example(&'static str),
    Boolean,
    BooleanOrPort,
    BooleanOrOnly,
    /// From 0 to 1.
    Fraction,
    Off,
    Priority,
    Number(u32, u32),
    Count,
    Threads,
    Duration,
    Size,
    Address,
    Path,
    PathOrOff,
    OneOf(&'static [&'static str]),
    OneOfOrTemplate(&'static [&'static str]),
    Statuses,
    ErrorStatuses,
    /// As `ErrorStatuses`, or `timeout`.
    RetryCauses,
    /// A list.
    NotEmpty,
}

impl Form {
    /// With its default, as the user would write it.
    pub fn or(mut self, default: &'static str) -> impl Transform {
        move |schema: &mut Schema| {
            self.transform(schema);
            schema.insert("default".into(), as_in_yaml(default));
        }
    }

    /// For the short form of a section.
    pub fn for_short(self) -> impl Transform {
        self.at("/anyOf/0")
    }

    /// For the short form of the items of a key that takes one value or a list.
    pub fn for_items(self) -> impl Transform {
        self.at("/anyOf/1/items/anyOf/0")
    }

    fn at(mut self, pointer: &'static str) -> impl Transform {
        move |schema: &mut Schema| {
            if let Some(Ok(inner)) = schema.pointer_mut(pointer).map(<&mut Schema>::try_from) {
                self.transform(inner);
            }
        }
    }

    fn example(self) -> Option<&'static str> {
        match self {
            Self::Example(text) => Some(text),
            Self::Boolean | Self::BooleanOrOnly => Some("true"),
            Self::Fraction => Some("0.01"),
            Self::Count => Some("100"),
            Self::Duration => Some("30s"),
            Self::Size => Some("10MiB"),
            Self::Address => Some("127.0.0.1:8080"),
            Self::Path => Some("/api"),
            Self::PathOrOff => Some("/index.html"),
            Self::ErrorStatuses => Some("5xx"),
            Self::RetryCauses => Some("503"),
            Self::OneOf(choices) => choices.first().copied(),
            _ => None,
        }
    }
}

impl Transform for Form {
    fn transform(&mut self, schema: &mut Schema) {
        let text = |pattern| json!({"type": "string", "pattern": format!("{pattern}|{VARIABLE}")});
        let range =
            |least: u32, most: u32| json!({"type": "integer", "minimum": least, "maximum": most});
        if let Some(example) = self.example() {
            schema.insert("examples".into(), json!([as_in_yaml(example)]));
        }
        let one_of = |choices: &[&str], pattern: &str| {
            let choices: Vec<_> = choices.iter().copied().map(as_in_yaml).collect();
            json!([{"enum": choices}, {"type": "string", "pattern": pattern}])
        };
        let one_or_list = |forms: &[Value]| {
            let list = json!({"type": "array", "minItems": 1, "items": {"anyOf": forms}});
            forms.iter().cloned().chain([list]).collect()
        };
        let forms = match *self {
            Self::Anything | Self::Example(_) => return,
            Self::NotEmpty => return drop(schema.insert("minItems".into(), 1.into())),
            Self::Boolean => json!([{"type": "boolean"}, text(SWITCH)]),
            Self::BooleanOrPort => {
                json!([{"type": "boolean"}, range(1, 65_535), text(SWITCH), text(DIGITS)])
            }
            Self::BooleanOrOnly => json!([{"type": "boolean"}, text(SWITCH), {"enum": ["only"]}]),
            Self::Fraction => {
                json!([{"type": "number", "minimum": 0, "maximum": 1}, text("^[0-9.]+$")])
            }
            Self::Off => json!([{"const": false}, text(OFF)]),
            Self::Priority => json!([
                {"type": "integer", "minimum": i16::MIN, "maximum": i16::MAX},
                text("^-?[0-9]+$"),
            ]),
            Self::Number(least, most) => json!([range(least, most), text(DIGITS)]),
            Self::Count => json!([range(1, MAX_COUNT), text(DIGITS)]),
            Self::Threads => json!([{"enum": ["auto"]}, range(1, 1024), text(DIGITS)]),
            Self::Duration => json!([text(DURATION), range(0, 0)]),
            Self::Size => json!([text(SIZE), {"type": "integer", "minimum": 1}]),
            Self::Address => json!([text(ADDRESS), range(0, 65_535)]),
            Self::Path => json!([text("^/")]),
            Self::PathOrOff => json!([text("^/"), {"const": false}, text(OFF)]),
            Self::OneOf(choices) => one_of(choices, VARIABLE),
            Self::OneOfOrTemplate(choices) => one_of(choices, r"\$\{"),
            Self::Statuses => one_or_list(&[range(100, 599), text(STATUS)]),
            Self::ErrorStatuses => one_or_list(&[range(400, 599), text(ERROR_STATUS)]),
            Self::RetryCauses => one_or_list(&[
                range(400, 599),
                text(ERROR_STATUS),
                json!({"enum": ["timeout"]}),
            ]),
        };
        schema.remove("type");
        schema.remove("minLength");
        schema.insert("anyOf".into(), forms);
    }
}

/// For a section whose type is shared, and whose default is not.
pub fn default_ttl(ttl: &'static str) -> impl Transform {
    move |schema: &mut Schema| {
        if let Some(key) = schema.pointer_mut("/properties/ttl") {
            key["default"] = ttl.into();
        }
    }
}

/// Only a child route can do without an action, since it may inherit one.
pub fn with_action(routes: &mut Schema) {
    let keys = [
        "pool", "split", "redirect", "respond", "redis", "files", "routes",
    ];
    if let Some(route) = routes.get_mut("items") {
        route["anyOf"] = keys.map(|key| json!({"required": [key]})).into();
    }
}

/// Keys of which a section may have only one.
pub fn exclusive(keys: &'static [&'static str]) -> impl Transform {
    move |schema: &mut Schema| {
        let dependencies = schema.ensure_object().entry("dependencies");
        let dependencies = dependencies.or_insert(json!({}));
        for key in keys {
            let others = keys.iter().filter(|other| *other != key);
            let others: Vec<_> = others.map(|other| json!({"required": [other]})).collect();
            dependencies[key] = json!({"not": {"anyOf": others}});
        }
    }
}

/// A mapping, or a list of them.
pub fn one_or_more<T: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    let one = generator.subschema_for::<T>();
    json_schema!({"anyOf": [{"type": "array", "minItems": 1, "items": one}, one]})
}

fn as_in_yaml(text: &str) -> Value {
    text.parse().unwrap_or_else(|_| text.into())
}

macro_rules! described {
    ($type:ty $(, $inner:ident)*: |$generator:pat_param| $schema:expr) => {
        impl<$($inner: JsonSchema),*> JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                $schema
            }
        }
    };
}

described!(Text: |_| json_schema!({"type": ["string", "number", "boolean"], "minLength": 1}));
described!(At<T>, T: |generator| generator.subschema_for::<T>());
described!(Optional<T>, T: |generator| generator.subschema_for::<T>());
described!(Entries<T>, T: |generator| json_schema!({
    "type": "object",
    "additionalProperties": generator.subschema_for::<T>(),
}));
described!(Nothing: |_| false.into());
described!(Shape<M, I>, M, I: |generator| {
    let mut forms = vec![generator.subschema_for::<Text>()];
    let (mapping, item) = (generator.subschema_for::<M>(), generator.subschema_for::<I>());
    if item.as_bool().is_none() {
        forms.push(json_schema!({"type": "array", "minItems": 1, "items": item}));
    }
    forms.extend(mapping.as_bool().is_none().then_some(mapping));
    json_schema!({"anyOf": forms})
});
