//! A value on its way into the keyspace.

use skipkv_collections::record::{self, Edit, Loaded, Value};
use skipkv_collections::{Entry, Probe};

/// An edit may hold up writers of nearby keys, so a longer value is copied before the edit.
const LONGEST_COPIED_IN_EDIT: usize = 16 << 10;

pub struct NewValue<'a> {
    bytes: &'a [u8],
    copy: Option<Entry>,
}

impl<'a> NewValue<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Self {
        NewValue { bytes, copy: (bytes.len() > LONGEST_COPIED_IN_EDIT).then(|| copy(bytes)) }
    }

    /// The edit that stores it under a key.
    #[inline(always)]
    pub fn put(&self, key: &Probe, expires: Option<u64>) -> Edit<'static> {
        match &self.copy {
            None => Edit::set(key.key(), self.bytes, expires),
            Some(copy) => Edit::Put(share(copy, key.key(), expires)),
        }
    }
}

#[cold]
fn copy(bytes: &[u8]) -> Entry {
    record::entry(b"", Value::Flat(bytes), None)
}

#[cold]
fn share(copy: &Entry, key: &[u8], expires: Option<u64>) -> Entry {
    record::entry(key, Loaded::new(copy.view()).record().value, expires)
}
