//! The source's keys and the sizes of their values, a page at a time.

use std::collections::HashSet;

use skipkv_client::{Bytes, Client, Error, Pipeline, Reply};

/// Pages start small and double, until they reach this many keys or about this many bytes of keys.
const FIRST_PAGE_KEYS: u64 = 16;
const MAX_PAGE_KEYS: u64 = 1000;
const PAGE_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub struct Listed {
    pub key: Bytes,
    /// The size of the key's value when it was listed.
    pub size: u64,
}

#[derive(Default)]
pub struct ScanPage {
    pub strings: Vec<Listed>,
    pub others: Vec<Bytes>,
    /// The keys that the source would not describe, each with its error.
    pub unreadable: Vec<(Bytes, String)>,
}

pub struct Lister<'a> {
    client: &'a mut Client,
    pattern: Vec<u8>,
    /// `None` after the last page.
    cursor: Option<u64>,
    page_keys: u64,
    /// The keys of the previous page. When Redis shrinks its table, `SCAN` repeats the keys that it
    /// gave last.
    latest: HashSet<Bytes>,
}

impl<'a> Lister<'a> {
    pub fn new(client: &'a mut Client, prefix: &[u8]) -> Self {
        let mut pattern = Vec::new();
        for &byte in prefix {
            pattern.extend(br"*?[]\".contains(&byte).then_some(b'\\'));
            pattern.push(byte);
        }
        pattern.push(b'*');
        Self {
            client,
            pattern,
            cursor: Some(0),
            page_keys: FIRST_PAGE_KEYS,
            latest: HashSet::new(),
        }
    }

    pub async fn next(&mut self) -> Result<Option<ScanPage>, Error> {
        let Some(cursor) = self.cursor else { return Ok(None) };
        let (next, mut keys) = self.client.scan(cursor, &self.pattern, self.page_keys).await?;
        self.cursor = Some(next).filter(|&next| next != 0);
        let average = keys.iter().map(Bytes::len).sum::<usize>() / keys.len().max(1);
        self.page_keys =
            (PAGE_BYTES / average.max(1) as u64).clamp(1, MAX_PAGE_KEYS.min(self.page_keys * 2));
        keys.retain(|key| self.latest.insert(key.clone()));
        if !keys.is_empty() {
            self.latest = keys.iter().cloned().collect();
        }

        let mut sizes = Pipeline::new();
        for key in &keys {
            sizes.strlen(key);
        }
        let mut page = ScanPage::default();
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
        Ok(Some(page))
    }
}
