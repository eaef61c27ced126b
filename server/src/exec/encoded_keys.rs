//! The keys of some requests, in the form that the maps have.

use std::ops::Range;

use crate::config::Config;

/// Encoded keys, one after another.
#[derive(Default)]
pub struct EncodedKeys {
    /// Where each lies in `bytes`.
    pub places: Vec<Range<usize>>,
    pub bytes: Vec<u8>,
}

impl EncodedKeys {
    /// Adds a key unless it is too long.
    #[inline(always)]
    pub fn add(&mut self, key: &[u8], config: &Config) -> bool {
        if key.len() > config.limits.key {
            return false;
        }
        let start = self.bytes.len();
        config.key_order().encode_into(key, &mut self.bytes);
        self.places.push(start..self.bytes.len());
        true
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.places.len()
    }

    /// The keys with these numbers.
    #[inline]
    pub fn get(&self, numbers: Range<usize>) -> impl Iterator<Item = &[u8]> {
        self.places[numbers].iter().map(|place| &self.bytes[place.clone()])
    }

    #[inline]
    pub fn clear(&mut self) {
        self.places.clear();
        self.bytes.clear();
    }
}
