//! The source's keys and the sizes of their values, a page at a time.

use std::collections::HashSet;
use std::convert::Infallible;
use std::mem;

use skipkv_client::{Bytes, Client, Error, Pipeline, Reply};
use tokio::sync::mpsc::Sender;

/// Pages start small and double, until they reach this many keys or about this many bytes of keys.
const FIRST_PAGE_KEYS: u64 = 16;
const MAX_PAGE_KEYS: u64 = 1000;
const PAGE_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub struct Listed {
    pub key: Bytes,
    /// Of its value, when it was listed.
    pub size: u64,
}

#[derive(Default)]
pub struct Page {
    pub strings: Vec<Listed>,
    pub others: Vec<Bytes>,
    /// With the source's error.
    pub unreadable: Vec<(Bytes, String)>,
}

pub struct Lister {
    client: Client,
    pattern: Vec<u8>,
    /// `None` after the last page.
    cursor: Option<u64>,
    page_keys: u64,
    recent: Recent,
}

impl Lister {
    pub fn new(client: Client, prefix: &[u8]) -> Self {
        let mut pattern = Vec::new();
        for &byte in prefix {
            pattern.extend(br"*?[]\".contains(&byte).then_some(b'\\'));
            pattern.push(byte);
        }
        pattern.push(b'*');
        let recent = Recent::default();
        Self { client, pattern, cursor: Some(0), page_keys: FIRST_PAGE_KEYS, recent }
    }

    /// Closes the channel after the last page or an error. It never returns, so that the receiver
    /// decides when the copy is over.
    pub async fn run(mut self, pages: Sender<Result<Page, Error>>) -> Infallible {
        while let Some(cursor) = self.cursor.take() {
            let page = self.page(cursor).await;
            if page.is_err() | pages.send(page).await.is_err() {
                break;
            }
        }
        drop(pages);
        std::future::pending().await
    }

    async fn page(&mut self, cursor: u64) -> Result<Page, Error> {
        let (next, mut keys) = self.client.scan(cursor, &self.pattern, self.page_keys).await?;
        self.cursor = Some(next).filter(|&next| next != 0);
        let average = keys.iter().map(Bytes::len).sum::<usize>() / keys.len().max(1);
        self.page_keys =
            (PAGE_BYTES / average.max(1) as u64).clamp(1, MAX_PAGE_KEYS.min(self.page_keys * 2));
        keys.retain(|key| self.recent.insert(key));

        let mut sizes = Pipeline::new();
        for key in &keys {
            sizes.strlen(key);
        }
        let mut page = Page::default();
        for (key, size) in keys.into_iter().zip(self.client.run(&sizes).await?) {
            match size {
                Reply::Integer(size) => {
                    page.strings.push(Listed { key, size: size.unsigned_abs() })
                }
                Reply::Error(error) if error.starts_with("WRONGTYPE") => page.others.push(key),
                Reply::Error(error) => page.unreadable.push((key, error)),
                _ => return Err(Error::Protocol("expected the length of a value".into())),
            }
        }
        Ok(page)
    }
}

/// The latest keys, in bounded memory. `SCAN` repeats keys when Redis shrinks its table, and those
/// are the ones that it gave last.
#[derive(Default)]
struct Recent {
    newer: HashSet<Bytes>,
    older: HashSet<Bytes>,
    newer_bytes: usize,
}

impl Recent {
    const BYTES: usize = 1 << 20;
    const BYTES_PER_ENTRY: usize = 64;

    /// Returns whether the key is new.
    fn insert(&mut self, key: &Bytes) -> bool {
        if self.newer_bytes > Self::BYTES {
            mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
            self.newer_bytes = 0;
        }
        self.newer_bytes += key.len() + Self::BYTES_PER_ENTRY;
        !self.older.contains(key) && self.newer.insert(key.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_keys_are_known_and_old_ones_forgotten() {
        let mut recent = Recent::default();
        let key = |number: u32| Bytes::from(number.to_string());
        for number in 0..100_000 {
            assert!(recent.insert(&key(number)));
            assert!(!recent.insert(&key(number.saturating_sub(2000))));
        }
        assert!(recent.newer.len() + recent.older.len() < 40_000);
    }
}
