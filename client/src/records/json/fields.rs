//! The fields of one JSON object.

use std::fmt;

use serde_core::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::scanner::describe;
use crate::records::fault::Parsed;

/// An object's names, and its values as written. A map would drop all but one of a repeated name.
pub struct Fields<'a>(pub Vec<(String, &'a str)>);

impl<'a> Fields<'a> {
    pub fn parse(text: &'a str) -> Parsed<Self> {
        serde_json::from_str(text).map_err(|error| describe(&error))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    pub fn get(&self, wanted: &str) -> Parsed<Option<&'a str>> {
        let mut found = self.0.iter().filter(|(name, _)| name == wanted).map(|(_, value)| *value);
        match (found.next(), found.next()) {
            (value, None) => Ok(value),
            _ => Err(format!("the field {wanted:?} comes twice")),
        }
    }

    pub fn require(&self, name: &str) -> Parsed<&'a str> {
        self.get(name)?.ok_or_else(|| format!("the field {name:?} is missing"))
    }
}

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<_, &RawValue>()? {
            self.0.push((name, value.get()));
        }
        Ok(self)
    }
}
