//! The forms that a key's value can take.

use std::fmt;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::config::error::{self, Problem, Spot};
use crate::config::yaml::{At, Located, Text};

/// Unlike `Option`, it tells a key with no value from no key: a bare `token:` is not left out.
pub struct Optional<T>(pub Option<T>);

pub type Scalar = Optional<Text>;
pub type Section<T> = Optional<At<T>>;
pub type List<T> = Optional<At<Vec<T>>>;
/// One value, or a list of them.
pub type Texts = Optional<Shape<Nothing, Text>>;
/// A section that also has a form of one word.
pub type Short<T> = Optional<Shape<T>>;

impl<T> Optional<T> {
    pub fn required(self, key: &str, section: Spot) -> error::Result<T> {
        self.0
            .ok_or_else(|| Problem::new(format!("`{key}` is missing")).at(section))
    }
}

/// A value that knows its place.
pub trait Placed {
    fn spot(&self) -> Spot;
}

impl Placed for Text {
    fn spot(&self) -> Spot {
        self.spot
    }
}

impl<T> Placed for At<T> {
    fn spot(&self) -> Spot {
        self.spot
    }
}

impl<M, I> Placed for Shape<M, I> {
    fn spot(&self) -> Spot {
        Self::spot(self)
    }
}

impl<T: Placed> Optional<T> {
    pub fn spot(&self) -> Option<Spot> {
        self.0.as_ref().map(T::spot)
    }

    /// Refuses the key if it is there.
    pub fn forbid(&self, cause: &str) -> error::Result<()> {
        (self.spot()).map_or(Ok(()), |spot| Err(Problem::new(cause).at(spot)))
    }
}

impl<T> List<T> {
    pub fn at_least_one(self, key: &str, section: Spot) -> error::Result<Vec<T>> {
        let At { value, spot } = self.required(key, section)?;
        if value.is_empty() {
            return Err(Problem::new(format!("`{key}` is empty")).at(spot));
        }
        Ok(value)
    }
}

impl<T> Default for Optional<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> From<T> for Optional<T> {
    fn from(value: T) -> Self {
        Self(Some(value))
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Optional<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self::from)
    }
}

/// A mapping whose keys the user chooses, in the file's order.
pub struct Entries<T>(pub Vec<(Text, T)>);

impl<T> Default for Entries<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Entries<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Entries<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a mapping")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

/// A value that has several forms: text, a mapping `M`, or a list of `I`. An untagged enum would
/// lose the places inside it.
pub enum Shape<M, I = Nothing> {
    Text(Text),
    List(At<Vec<I>>),
    Mapping(At<M>),
}

/// In a [`Shape`], a form that the key does not take.
pub struct Nothing;

impl<'de> Deserialize<'de> for Nothing {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        IgnoredAny::deserialize(deserializer).map(|_| Self)
    }
}

impl<M, I> Shape<M, I> {
    pub fn spot(&self) -> Spot {
        match self {
            Self::Text(Text { spot, .. }) | Self::List(At { spot, .. }) => *spot,
            Self::Mapping(At { spot, .. }) => *spot,
        }
    }

    /// The mapping, or the one that the text is short for.
    pub fn section(self, lengthen: impl FnOnce(Text) -> M) -> error::Result<At<M>> {
        match self {
            Self::Text(text) => Ok(At {
                spot: text.spot,
                value: lengthen(text),
            }),
            Self::Mapping(section) => Ok(section),
            Self::List(list) => Err(Problem::wrong_shape(list.spot)),
        }
    }
}

impl<M> Shape<M, Text> {
    /// One value, or a list of at least one.
    pub fn texts(self) -> error::Result<Vec<Text>> {
        match self {
            Self::Text(text) => Ok(vec![text]),
            Self::List(At { value, spot }) if value.is_empty() => {
                Err(Problem::new("the list is empty").at(spot))
            }
            Self::List(list) => Ok(list.value),
            Self::Mapping(mapping) => Err(Problem::wrong_shape(mapping.spot)),
        }
    }
}

impl<'de, M: Deserialize<'de>, I: Deserialize<'de>> Deserialize<'de> for Shape<M, I> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut found = Located::<Value<M, I>>::deserialize(deserializer)?;
        let spot = found.used;
        Ok(match std::mem::replace(&mut found.value, Value::Plain) {
            Value::Plain => Self::Text(found.as_written()),
            Value::Text(raw) => Self::Text(found.text(raw)),
            Value::List(value) => Self::List(At { value, spot }),
            Value::Mapping(value) => Self::Mapping(At { value, spot }),
        })
    }
}

enum Value<M, I> {
    Text(String),
    /// Text that YAML has taken for a number or a boolean.
    Plain,
    List(Vec<I>),
    Mapping(M),
}

impl<'de, M: Deserialize<'de>, I: Deserialize<'de>> Deserialize<'de> for Value<M, I> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::Plain)
    }
}

macro_rules! visit_plain {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E: Error>(self, _: $type) -> Result<Self, E> {
            Ok(Self::Plain)
        })*
    };
}

impl<'de, M: Deserialize<'de>, I: Deserialize<'de>> Visitor<'de> for Value<M, I> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("text, a list or a mapping")
    }

    visit_plain!(visit_bool: bool, visit_f64: f64);
    visit_plain!(visit_u64: u64, visit_i64: i64, visit_u128: u128, visit_i128: i128);

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self::Text(text.into()))
    }

    fn visit_unit<E: Error>(self) -> Result<Self, E> {
        self.visit_str("")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Self::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        M::deserialize(MapAccessDeserializer::new(map)).map(Self::Mapping)
    }
}
