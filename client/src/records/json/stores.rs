//! The rows that etcd and Consul write, in which values are in base64 and keys may have a lease.

use super::fields::Fields;
use super::scanner::{decode, string};
use super::shape::JsonShape;
use crate::records::fault::{Parsed, Place};
use crate::records::notes::Notes;

/// The fields of `consul kv export`.
const CONSUL_EXPORT: [&str; 5] = ["key", "flags", "value", "namespace", "partition"];

pub enum Store {
    Etcd,
    /// With the names of the fields for the key, the flags and the value.
    Consul([&'static str; 3]),
}

impl Store {
    /// The store that wrote this row, if it is one of these.
    pub fn find(row: &Fields, shape: JsonShape) -> Option<Self> {
        let field = |name| row.get(name).ok().flatten();
        if field("key").and(field("mod_revision").or(field("modRevision"))).is_some() {
            return Some(Self::Etcd);
        }
        if field("Key").and(field("ModifyIndex")).is_some() {
            return Some(Self::Consul(["Key", "Flags", "Value"]));
        }
        // A dump of memcached has these fields too, but is no array or has no base64.
        let is_export = shape == JsonShape::Array
            && row.names().all(|name| CONSUL_EXPORT.contains(&name))
            && field("flags").is_some()
            && field("value").is_some_and(|value| value == "null" || decode(value).is_ok());
        is_export.then_some(Self::Consul(["key", "flags", "value"]))
    }

    /// Fails if the user chose other fields than the key and the value.
    pub fn announce(&self, chosen: Option<(&str, Option<&str>)>, notes: &mut Notes) -> Parsed<()> {
        let (store, key, value) = match *self {
            Self::Etcd => ("etcd", "key", "value"),
            Self::Consul([key, _, value]) => ("Consul", key, value),
        };
        if chosen.is_some_and(|chosen| chosen != (key, Some(value))) {
            return Err(format!("this is the output of {store}, which is read without --columns"));
        }
        notes.add(format!("read as the output of {store}, and its base64 decoded"));
        Ok(())
    }

    /// The key, the value, and whether the key would go when its owner's lease or session ends.
    /// etcd leaves out an empty value, so its rows may have none.
    pub fn entry(
        &self,
        place: Place,
        row: &Fields,
        notes: &mut Notes,
    ) -> Parsed<(Vec<u8>, Option<Vec<u8>>, bool)> {
        let is_set = |name| {
            Parsed::Ok(!matches!(row.get(name)?, None | Some("0" | "\"0\"" | "\"\"" | "null")))
        };
        let decoded = |name| row.get(name)?.filter(|&text| text != "null").map(decode).transpose();
        match self {
            Self::Etcd => Ok((decode(row.require("key")?)?, decoded("value")?, is_set("lease")?)),
            Self::Consul([key, flags, value]) => {
                if is_set(flags)? {
                    notes.count("keys whose flags were dropped, since skipkv has none", place);
                }
                let value = decoded(value).map_err(|cause| {
                    format!("{cause}; if Consul did not write this file, remove the field {flags}")
                })?;
                let key = string(row.require(key)?)?.into_bytes();
                Ok((key, Some(value.unwrap_or_default()), is_set("Session")?))
            }
        }
    }
}
