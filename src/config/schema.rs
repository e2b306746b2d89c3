//! The JSON Schema of the file, derived from the types that the parser fills.

use std::borrow::Cow;

use schemars::generate::SchemaSettings;
use schemars::transform::Transform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::file::{self, Entries, Optional, Shape};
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
const ADDRESS: &str = r"^([0-9]+(\.[0-9]+){3}|\[[0-9A-Fa-f:.%]+\]):[0-9]+$";
const STATUS: &str = "^[1-5]([Xx][Xx]|[0-9][0-9]( *- *[1-5][0-9][0-9])?)$";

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
    Boolean,
    Number(u32, u32),
    Count,
    Threads,
    Duration,
    Size,
    Address,
    Path,
    OneOf(&'static [&'static str]),
    Statuses,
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
}

impl Transform for Form {
    fn transform(&mut self, schema: &mut Schema) {
        let text = |pattern| json!({"type": "string", "pattern": format!("{pattern}|{VARIABLE}")});
        let range =
            |least: u32, most: u32| json!({"type": "integer", "minimum": least, "maximum": most});
        let forms = match *self {
            Self::Anything => return,
            Self::NotEmpty => return drop(schema.insert("minItems".into(), 1.into())),
            Self::Boolean => json!([{"type": "boolean"}, text(SWITCH)]),
            Self::Number(least, most) => json!([range(least, most), text(DIGITS)]),
            Self::Count => json!([range(1, MAX_COUNT), text(DIGITS)]),
            Self::Threads => json!([{"enum": ["auto"]}, range(1, 1024), text(DIGITS)]),
            Self::Duration => json!([text(DURATION), range(0, 0)]),
            Self::Size => json!([text(SIZE), {"type": "integer", "minimum": 1}]),
            Self::Address => json!([text(ADDRESS)]),
            Self::Path => json!([text("^/")]),
            Self::OneOf(choices) => {
                let choices: Vec<_> = choices.iter().copied().map(as_in_yaml).collect();
                json!([{"enum": choices}, {"type": "string", "pattern": VARIABLE}])
            }
            Self::Statuses => {
                let (code, class) = (range(100, 599), text(STATUS));
                let each = json!({"anyOf": [code, class]});
                json!([code, class, {"type": "array", "minItems": 1, "items": each}])
            }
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

fn as_in_yaml(text: &str) -> Value {
    text.parse().unwrap_or_else(|_| text.into())
}

macro_rules! described {
    ($type:ty $(, $inner:ident)?: |$generator:pat_param| $schema:expr) => {
        impl$(<$inner: JsonSchema>)? JsonSchema for $type {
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
described!(Shape<T>, T: |generator| json_schema!({
    "anyOf": [{"type": "string", "minLength": 1}, generator.subschema_for::<T>()],
}));
