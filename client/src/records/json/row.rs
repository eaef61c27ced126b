//! A JSON object that is one record: `{"db": ..., "key": ..., "value": ..., "expires_at_ms": ...}`.

use super::fields::Fields;
use super::scanner::{decode, string};
use super::shape::JsonShape;
use super::stores::Store;
use crate::records::expiry::{self, Expiry, ExpiryParser};
use crate::records::exported::{self, DB, EXPIRY};
use crate::records::fault::{Parsed, Place, excerpt, shell_word};
use crate::records::notes::Notes;
use crate::records::record::Record;
use crate::records::settings::{Column, Settings};

const KEY_TYPES: &str = "the key must be a string, an integer or {\"base64\": \"...\"}";

/// Turns the objects of one file into records.
pub struct Rows<'a> {
    /// The fields that the user chose for the key and the value.
    chosen: Option<(&'a str, Option<&'a str>)>,
    expiry: Option<(&'a str, ExpiryParser)>,
    lease_ms: Option<i64>,
    shape: JsonShape,
    /// The store that wrote the file. The first row settles it.
    store: Option<Store>,
    is_first: bool,
    has_seen_expiry: bool,
}

impl<'a> Rows<'a> {
    pub fn new(settings: &'a Settings, shape: JsonShape) -> Parsed<Self> {
        let name = |column: &'a Column| match column {
            Column::Named(name) => Ok(name.as_str()),
            Column::At(_) => Err("for JSON, give the names of fields, not column numbers"),
        };
        let (mut chosen, mut expiry) = (None, None);
        if let Some((key, value)) = &settings.columns {
            chosen = Some((name(key)?, value.as_ref().map(name).transpose()?));
        }
        if let Some((column, kind)) = settings.expiry() {
            expiry =
                Some((name(column)?, ExpiryParser::new(kind, name(column)?, settings.zero_means)));
        }
        let lease_ms = settings.lease_ttl.map(|seconds| i64::from(seconds) * 1000);
        let store = (shape == JsonShape::Etcd).then_some(Store::Etcd);
        Ok(Self { chosen, expiry, lease_ms, shape, store, is_first: true, has_seen_expiry: false })
    }

    /// `text` is valid JSON. Gives `None` for a key that is left out because of its lease.
    pub fn record(
        &mut self,
        place: Place,
        text: &str,
        notes: &mut Notes,
    ) -> Parsed<Option<Record>> {
        if !text.starts_with('{') {
            return Err(format!(
                "{} is not a JSON object; write each row as {{\"key\": ..., \"value\": ...}}",
                excerpt(text)
            ));
        }
        let fields = Fields::parse(text)?;
        if std::mem::take(&mut self.is_first) {
            self.start(&fields, notes)?;
        }
        let expiry = self.expiry(&fields)?;
        if let Some(store) = &self.store {
            let (key, value, is_leased) = store.entry(place, &fields, notes)?;
            let expiry = expiry.or(self.lease_ms.filter(|_| is_leased).map(Expiry::After));
            let is_left_out = is_leased && expiry.is_none();
            notes.leased += u64::from(is_left_out);
            return Ok((!is_left_out).then_some(Record { place, db: None, key, value, expiry }));
        }
        let (key, value) = match self.chosen {
            Some((key, value)) => {
                (fields.require(key)?, value.map(|name| fields.require(name)).transpose()?)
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
        let bytes = |text| base64_object(text)?.map_or_else(|| self::value(place, text, notes), Ok);
        let value = value.map(bytes).transpose()?;
        // In a file that `export` did not write, --columns leaves out `db` like any other field.
        let is_ours = self.chosen.is_none()
            || (!self.is_chosen(DB) && fields.names().all(|name| exported::FIELDS.contains(&name)));
        let db = fields.get(DB)?.filter(|_| is_ours);
        let db = db.map(|text| exported::parse_db(text.trim_matches('"'))).transpose()?;
        Ok(Some(Record { place, db, key, value, expiry }))
    }

    pub fn is_from_etcd(&self) -> bool {
        matches!(self.store, Some(Store::Etcd))
    }

    /// Any one row may lack the field of expiry times, so a wrong name shows only at the end.
    pub fn finish(&self) -> Parsed<()> {
        match self.expiry {
            Some((name, _)) if !self.has_seen_expiry => Err(format!(
                "no row has a field {}, so no expiry times were set; mend the name, whose case \
                 counts, and import again",
                excerpt(name)
            )),
            _ => Ok(()),
        }
    }

    fn start(&mut self, first: &Fields, notes: &mut Notes) -> Parsed<()> {
        self.store = self.store.take().or_else(|| Store::find(first, self.shape));
        if let Some(store) = &self.store {
            return store.announce(self.chosen, notes);
        }
        let mut unused = first.names().filter(|&name| !self.is_chosen(name) && name != EXPIRY);
        if let Some(flag) = unused.find_map(expiry::flag_for).filter(|_| self.expiry.is_none()) {
            notes.add(format!("no expiry times were set; {flag} would keep them"));
        }
        Ok(())
    }

    fn is_chosen(&self, name: &str) -> bool {
        self.chosen.is_some_and(|(key, value)| name == key || Some(name) == value)
    }

    fn expiry_name(&self) -> &'a str {
        self.expiry.map_or(EXPIRY, |(name, _)| name)
    }

    fn expiry(&mut self, fields: &Fields) -> Parsed<Option<Expiry>> {
        let text = fields.get(self.expiry_name())?;
        self.has_seen_expiry |= text.is_some();
        match (text, self.expiry) {
            (None | Some("null"), _) => Ok(None),
            (Some(text), Some((_, parser))) => parser.parse(text.trim_matches('"')),
            (Some(text), None) => exported::parse_expiry(text.trim_matches('"')).map(Some),
        }
    }

    fn check_extra(&self, fields: &Fields) -> Parsed<()> {
        let known = ["key", "value", DB, self.expiry_name()];
        let Some(extra) = fields.names().find(|name| !known.contains(name)) else { return Ok(()) };
        let first =
            expiry::flag_for(extra).map(|flag| format!("keep the expiry times with {flag}, or "));
        let is_alone = self.shape == JsonShape::Rows { is_alone: true };
        let last =
            if is_alone { ". If each field is a key, give --format json-object" } else { "" };
        let [key, value] = [("key", 0), ("value", 1)].map(|(usual, at)| {
            let same = fields.names().find(|name| name.eq_ignore_ascii_case(usual));
            same.or(fields.names().nth(at)).map_or("FIELD", |name| shell_word(name, "FIELD"))
        });
        Err(format!(
            "{} is an extra field; {}choose the key and value with --columns, such as --columns \
             {key},{value}{last}",
            excerpt(extra),
            first.unwrap_or_default()
        ))
    }
}

/// A string's own text, or the JSON text of anything else.
pub fn value(place: Place, text: &str, notes: &mut Notes) -> Parsed<Vec<u8>> {
    if text.starts_with('"') {
        return Ok(string(text)?.into_bytes());
    }
    if !is_integer(text) {
        notes.count("values that are not strings, stored as their JSON text", place);
    }
    // Spaces between tokens go, so that a value does not depend on the file's indentation.
    let (mut in_string, mut escaped) = (false, false);
    let keep = |&byte: &u8| {
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        in_string || !byte.is_ascii_whitespace()
    };
    Ok(text.bytes().filter(keep).collect())
}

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
