//! Spells a key's number as the address of a page in a shop, after the scheme.

use super::digits;
use crate::workload::scramble;

const SITES: [&str; 4] = [
    "www.example.com/en-us/catalog/products/",
    "www.example.com/en-gb/catalog/products/",
    "www.example.com/en-us/catalog/reviews/",
    "static.example.com/assets/images/products/",
];
const CATEGORIES: [&str; 8] = [
    "home-and-garden/furniture/",
    "home-and-garden/lighting/",
    "home-and-garden/kitchen/",
    "electronics/accessories/",
    "electronics/audio/",
    "sports-and-outdoors/camping/",
    "sports-and-outdoors/cycling/",
    "office/",
];
const ADJECTIVES: [&str; 8] =
    ["classic-", "compact-", "deluxe-", "folding-", "large-", "portable-", "steel-", "wireless-"];
const NOUNS: [&str; 8] =
    ["bag-", "basket-", "chair-", "charger-", "lamp-", "speaker-", "stand-", "table-"];

/// No address is longer.
pub const MAX_LENGTH: usize = 112;

/// What comes before the number.
#[inline]
fn parts(number: u64) -> [&'static str; 4] {
    let [site, category, adjective, noun, ..] = scramble(number).to_be_bytes().map(usize::from);
    [
        SITES[site % SITES.len()],
        CATEGORIES[category % CATEGORIES.len()],
        ADJECTIVES[adjective % ADJECTIVES.len()],
        NOUNS[noun % NOUNS.len()],
    ]
}

#[inline]
pub fn length(number: u64) -> usize {
    parts(number).into_iter().map(str::len).sum::<usize>() + digits::count(number)
}

/// Fills `place`, which has the address's [`length`].
#[inline]
pub fn spell(number: u64, mut place: &mut [u8]) {
    for part in parts(number) {
        let (start, rest) = place.split_at_mut(part.len());
        start.copy_from_slice(part.as_bytes());
        place = rest;
    }
    digits::write(place, number);
}

/// The number that an address ends with.
pub fn number(url: &[u8]) -> Option<u64> {
    str::from_utf8(url).ok()?.rsplit('-').next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn addresses_keep_their_number_and_share_long_prefixes() {
        let mut folders = BTreeSet::new();
        for key in (0..2000).chain(u64::MAX - 2000..=u64::MAX) {
            let mut url = vec![0; length(key)];
            spell(key, &mut url);
            assert_eq!(number(&url), Some(key));
            assert!(url.len() <= MAX_LENGTH && url.iter().all(u8::is_ascii_graphic));
            url.truncate(url.iter().rposition(|&byte| byte == b'/').unwrap());
            folders.insert(url);
        }
        assert_eq!(folders.len(), SITES.len() * CATEGORIES.len());
        assert!(folders.iter().all(|folder| folder.len() > 40));
    }
}
