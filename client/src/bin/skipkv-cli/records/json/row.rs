//! A JSON object that is one record: `{"key": ..., "value": ..., "expires_at_ms": ...}`.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_core::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::scanner::{describe, string};
use crate::records::expiry::{self, EXPORTED_NAME, Parser};
use crate::records::{Column, Expiry, Parsed, Place, Record, Settings, excerpt, shell_word};

/// Turns objects into records, and counts what the user should know about.
#[derive(Default)]
pub struct Rows {
    /// The fields that the user chose for the key and the value.
    chosen: Option<(String, Option<String>)>,
    expiry: Option<(String, Parser)>,
    /// The file is one object, whose fields might be keys.
    pub is_alone: bool,
    /// The rows are inside etcdctl's output.
    pub is_etcd: bool,
    has_seen_expiry: bool,
    /// The flag that would keep a field of expiry times that `--columns` leaves out.
    unused_expiry: Option<String>,
    kept_as_json: u64,
    leased: u64,
}

impl Rows {
    pub fn new(settings: &Settings) -> Parsed<Self> {
        let name = |column: &Column| match column {
            Column::Named(name) => Ok(name.clone()),
            Column::At(_) => Err("for JSON, give the names of fields, not column numbers"),
        };
        let mut rows = Self::default();
        if let Some((key, value)) = &settings.columns {
            rows.chosen = Some((name(key)?, value.as_ref().map(name).transpose()?));
        }
        if let Some((column, kind)) = &settings.expiry {
            let name = name(column)?;
            let parser = Parser::new(*kind, &name, settings.zero);
            rows.expiry = Some((name, parser));
        }
        Ok(rows)
    }

    /// `text` is valid JSON.
    pub fn record(&mut self, place: Place, text: &str) -> Parsed<Record> {
        if !text.starts_with('{') {
            return Err(format!(
                "{} is not a JSON object; write each row as {{\"key\": ..., \"value\": ...}}",
                excerpt(text)
            ));
        }
        let fields = Fields::parse(text)?;
        if self.is_etcd || self.chosen.is_none() && fields.get("mod_revision")?.is_some() {
            return self.etcd_record(place, &fields);
        }
        let (key, value) = match &self.chosen {
            Some((key, value)) => {
                (fields.require(key)?, value.as_ref().map(|name| fields.require(name)).transpose()?)
            }
            None => {
                self.check_extra(&fields)?;
                (fields.require("key")?, fields.get("value")?)
            }
        };
        let key = match base64_object(key)? {
            Some(bytes) => bytes,
            None if key.starts_with('"') => string(key)?.into_bytes(),
            None if is_integer(key) => key.into(),
            None => return Err(KEY_TYPES.into()),
        };
        let value = match value {
            Some(text) => Some(base64_object(text)?.map_or_else(|| self.value(text), Ok)?),
            None => None,
        };
        if matches!(place, Place::Line(1) | Place::Entry(1)) {
            self.unused_expiry = self.find_unused_expiry(&fields);
        }
        Ok(Record { place, key, value, expiry: self.expiry(&fields)? })
    }

    fn find_unused_expiry(&self, fields: &Fields) -> Option<String> {
        let (key, value) = self.chosen.as_ref().filter(|_| self.expiry.is_none())?;
        let is_used =
            |name: &String| name == key || Some(name) == value.as_ref() || name == EXPORTED_NAME;
        fields
            .0
            .iter()
            .filter(|(name, _)| !is_used(name))
            .find_map(|(name, _)| expiry::flag_for(name))
    }

    /// Any one row may lack the field of expiry times, so a wrong name shows only at the end.
    pub fn finish(&self) -> Parsed<()> {
        match &self.expiry {
            Some((name, _)) if !self.has_seen_expiry => Err(format!(
                "no row has a field {}, so no expiry times were set; mend the name, whose case \
                 counts, and import again",
                excerpt(name)
            )),
            _ => Ok(()),
        }
    }

    /// A string's own text, or the JSON text of anything else.
    pub fn value(&mut self, text: &str) -> Parsed<Vec<u8>> {
        if text.starts_with('"') {
            return Ok(string(text)?.into_bytes());
        }
        self.kept_as_json += u64::from(!is_integer(text));
        Ok(compact(text))
    }

    pub fn notes(&self) -> Vec<String> {
        let counts = [
            (self.kept_as_json, "values that are not strings, stored as their JSON text"),
            (self.leased, "keys that had a lease in etcd, and now never expire"),
        ];
        let counts = counts.into_iter().filter(|(count, _)| *count > 0);
        let unused = self.unused_expiry.iter();
        let unused = unused.map(|flag| format!("no expiry times were set; {flag} would keep them"));
        counts.map(|(count, what)| format!("{what}: {count}")).chain(unused).collect()
    }

    /// etcd writes keys and values in base64, and leaves out a value that is empty.
    fn etcd_record(&mut self, place: Place, fields: &Fields) -> Parsed<Record> {
        let key = decode(fields.require("key")?)?;
        let value = fields.get("value")?.map(decode).transpose()?.unwrap_or_default();
        self.leased +=
            u64::from(fields.get("lease")?.is_some_and(|id| id.trim_matches('"') != "0"));
        Ok(Record { place, key, value: Some(value), expiry: self.expiry(fields)? })
    }

    fn expiry(&mut self, fields: &Fields) -> Parsed<Option<Expiry>> {
        let name = self.expiry.as_ref().map_or(EXPORTED_NAME, |(name, _)| name);
        let text = fields.get(name)?;
        self.has_seen_expiry |= text.is_some();
        match (text, &self.expiry) {
            (None | Some("null"), _) => Ok(None),
            (Some(text), Some((_, parser))) if text.starts_with('"') => {
                parser.parse(&string(text)?)
            }
            (Some(text), Some((_, parser))) => parser.parse(text),
            (Some(text), None) => expiry::parse_exported(text).map(Some),
        }
    }

    fn check_extra(&self, fields: &Fields) -> Parsed<()> {
        let expiry_name = self.expiry.as_ref().map_or(EXPORTED_NAME, |(name, _)| name);
        let mut names = fields.0.iter().map(|(name, _)| name.as_str());
        let Some(extra) = names.find(|name| !["key", "value", expiry_name].contains(name)) else {
            return Ok(());
        };
        let first = match expiry::flag_for(extra) {
            Some(flag) => format!("keep the expiry times with {flag}, or "),
            None if extra == "flags" => CONSUL.into(),
            None => String::new(),
        };
        let last =
            if self.is_alone { ". If each field is a key, give --format json-object" } else { "" };
        let example = |usual: &'static str, at: usize| {
            let same = fields.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(usual));
            same.or(fields.0.get(at)).map_or("FIELD", |(name, _)| shell_word(name, "FIELD"))
        };
        let (key, value) = (example("key", 0), example("value", 1));
        Err(format!(
            "{} is an extra field; {first}choose the key and value with --columns, such as \
             --columns {key},{value}{last}",
            excerpt(extra)
        ))
    }
}

const KEY_TYPES: &str = "the key must be a string, an integer or {\"base64\": \"...\"}";
const CONSUL: &str = "if Consul exported this, its values are in base64, so pass it through \
    `jq '.[] | {key, value: {base64: .value}}'`; otherwise ";

fn is_integer(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-')
}

/// The bytes of `{"base64": "..."}`, as `export` writes them, or `None` for any other JSON.
fn base64_object(text: &str) -> Parsed<Option<Vec<u8>>> {
    let fields = text.starts_with('{').then(|| Fields::parse(text).ok()).flatten();
    match fields.as_ref().map(|fields| &fields.0[..]) {
        Some([(name, encoded)]) if name == "base64" && encoded.starts_with('"') => {
            decode(encoded).map(Some)
        }
        _ => Ok(None),
    }
}

fn decode(text: &str) -> Parsed<Vec<u8>> {
    let decoded = STANDARD.decode(string(text)?);
    decoded.map_err(|error| format!("a key or value is not valid base64: {error}"))
}

/// Drops the spaces between tokens, so that a value does not depend on the file's indentation.
fn compact(text: &str) -> Vec<u8> {
    let (mut in_string, mut escaped) = (false, false);
    let keep = |&byte: &u8| {
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        in_string || !byte.is_ascii_whitespace()
    };
    text.bytes().filter(keep).collect()
}

/// An object's names, and its values as written. A map would drop all but one of a repeated name.
struct Fields<'a>(Vec<(String, &'a str)>);

impl<'a> Fields<'a> {
    fn parse(text: &'a str) -> Parsed<Self> {
        serde_json::from_str(text).map_err(|error| describe(&error))
    }

    fn get(&self, wanted: &str) -> Parsed<Option<&'a str>> {
        let mut found = self.0.iter().filter(|(name, _)| name == wanted).map(|(_, value)| *value);
        match (found.next(), found.next()) {
            (value, None) => Ok(value),
            _ => Err(format!("the field {wanted:?} comes twice")),
        }
    }

    fn require(&self, name: &str) -> Parsed<&'a str> {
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
