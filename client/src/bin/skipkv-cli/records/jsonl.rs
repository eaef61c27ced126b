//! JSON Lines to records: `{"key": ..., "value": ..., "expires_at_ms": ...}`.

use std::fmt;
use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_core::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;

use super::text::Lines;
use super::{BadInput, Column, Record, Result, Settings, excerpt};

const DEADLINE: &str = "expires_at_ms";

pub fn read(lines: &mut Lines<impl Read>, settings: &Settings) -> Result<Option<Record>> {
    while let Some(line) = lines.next()? {
        if !line.is_blank() {
            let record = parse(line.number, line.unmarked(), settings);
            return record.map(Some).map_err(|cause| BadInput { line: line.number, cause });
        }
    }
    Ok(None)
}

type Parsed<T> = std::result::Result<T, String>;

fn parse(line: u64, text: &str, settings: &Settings) -> Parsed<Record> {
    let (key_name, value_name) = match &settings.columns {
        None => ("key", Some("value")),
        Some((Column::Named(key), None)) => (&**key, None),
        Some((Column::Named(key), Some(Column::Named(value)))) => (&**key, Some(&**value)),
        Some(_) => return Err("for JSON, --columns takes the names of fields, not numbers".into()),
    };
    let Fields(fields) = serde_json::from_str(text).map_err(|error| not_an_object(text, &error))?;
    let is_known = |name: &str| name == key_name || Some(name) == value_name || name == DEADLINE;
    if settings.columns.is_none()
        && let Some((name, _)) = fields.iter().find(|(name, _)| !is_known(name))
    {
        return Err(format!(
            "{} is an extra field; choose the key and value with --columns, such as --columns \
             key,value",
            excerpt(name)
        ));
    }
    let field = |wanted: &str| {
        let mut found = fields.iter().filter(|(name, _)| name == wanted).map(|(_, value)| value);
        match (found.next(), found.next()) {
            (value, None) => Ok(value),
            _ => Err(format!("the field {wanted:?} comes twice")),
        }
    };
    let required = |name: &str| {
        bytes(name, field(name)?.ok_or_else(|| format!("the field {name:?} is missing"))?)
    };
    let key = required(key_name)?;
    let value = match value_name {
        Some(name) if settings.columns.is_some() || field(name)?.is_some() => Some(required(name)?),
        _ => None,
    };
    let expires_at_ms = match field(DEADLINE)? {
        None | Some(Value::Null) => None,
        Some(moment) => Some(moment.as_i64().filter(|&ms| ms > 0).ok_or_else(|| {
            let found = excerpt(&moment.to_string());
            format!("{DEADLINE} must be a whole number of milliseconds since 1970, not {found}")
        })?),
    };
    Ok(Record { line, key, value, expires_at_ms })
}

fn bytes(name: &str, value: &Value) -> Parsed<Vec<u8>> {
    match (value, value.get("base64")) {
        (Value::String(text), _) => Ok(text.clone().into_bytes()),
        // Other numbers would not keep their spelling.
        (Value::Number(number), _) if !number.is_f64() => Ok(number.to_string().into_bytes()),
        (Value::Object(fields), Some(Value::String(encoded))) if fields.len() == 1 => STANDARD
            .decode(encoded)
            .map_err(|error| format!("the field {name:?} is not valid base64: {error}")),
        _ => Err(format!(
            "the field {name:?} must be a string, a 64-bit integer or {{\"base64\": \"...\"}}"
        )),
    }
}

fn not_an_object(text: &str, error: &serde_json::Error) -> String {
    let text = text.trim_ascii();
    if text.starts_with('[') || text == "{" {
        return "this is a JSON document, not one object a line; convert an array with \
                `jq -c '.[]'`"
            .into();
    }
    if !text.starts_with('{') {
        return format!("{} is not a JSON object; --skip-lines passes over a title", excerpt(text));
    }
    // Its own line number is always 1.
    format!("invalid JSON: {}", error.to_string().replace(" at line 1 column ", " at column "))
}

/// An object's fields as written. A map would drop all but the last of a repeated name.
struct Fields(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
        from.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> std::result::Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}
