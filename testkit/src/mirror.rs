//! A copy of a range that is kept from the change feed, and that panics at a change which makes no
//! sense for the data so far.

use std::collections::BTreeMap;
use std::fmt;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::time::{SystemTime, UNIX_EPOCH};

use super::{Change, Connection, Page, Reply};

/// Gives the expiry time of each key that the command in its arguments lists.
const EXPIRY_TIMES: &str = "local times = {} for at, key in ipairs(redis.call(unpack(ARGV))) do \
    times[at] = redis.call('PEXPIRETIME', key) end return times";

pub struct Mirror {
    pub entries: Entries,
    pub cursor: String,
    /// `RANGE from to` or `PREFIX prefix`.
    listing: String,
    numeric: bool,
    revision: i64,
}

type Entries = BTreeMap<Vec<u8>, Entry>;

#[derive(PartialEq)]
pub struct Entry {
    pub value: Vec<u8>,
    pub expiry: Option<i64>,
}

/// A key's place in the server's order.
#[derive(PartialEq, PartialOrd)]
enum Place<'a> {
    Lowest,
    Integer(i64),
    Text(&'a [u8]),
    Highest,
}

impl Mirror {
    /// Starts from a listing, such as `PREFIX user:`, of the connection's database.
    pub fn start(client: &mut Connection, listing: &str, numeric: bool) -> io::Result<Mirror> {
        let (entries, cursor) = Default::default();
        let mirror = Mirror { entries, cursor, listing: listing.into(), numeric, revision: 0 };
        let (entries, page) = mirror.list(client, &mirror.command())?;
        let page = Page::of(&page);
        assert_eq!(page.changes, []);
        Ok(Mirror { entries, cursor: page.cursor, ..mirror })
    }

    /// Starts from a range that is empty at the cursor, and has no numbers as keys.
    pub fn of_nothing(listing: &str, cursor: String) -> Mirror {
        Mirror {
            entries: Entries::new(),
            cursor,
            listing: listing.into(),
            numeric: false,
            revision: 0,
        }
    }

    fn command(&self) -> String {
        self.listing.replacen("RANGE ", "CHANGES ", 1).replacen("PREFIX ", "PREFIXCHANGES ", 1)
    }

    /// The request for this range's changes after a cursor.
    pub fn request(&self, cursor: &str, limit: usize) -> String {
        format!("{} AFTER {cursor} LIMIT {limit} WITHVALUES", self.command())
    }

    /// The range and the reply to a request for changes, as of one instant.
    fn list(&self, client: &mut Connection, request: &str) -> io::Result<(Entries, Reply)> {
        let values = format!("{} WITHVALUES", self.listing);
        let times = format!(r#"EVAL_RO "{EXPIRY_TIMES}" 0 {}"#, self.listing);
        let replies = client.try_ask_all(["MULTI", &values, request, &times, "EXEC"])?;
        let [values, page, times] = replies[4].items() else { panic!("{replies:?}") };
        assert_eq!(values.items().len(), 2 * times.items().len());
        let entries = values.items().chunks(2).zip(times.items()).map(|(pair, time)| {
            let expiry = Some(time.integer()).filter(|&time| time != -1);
            (pair[0].bytes().into(), Entry { value: pair[1].bytes().into(), expiry })
        });
        Ok((entries.collect(), page.clone()))
    }

    /// Catches up, and compares itself with a listing of the same instant. Gives the new changes.
    pub fn audit(&mut self, client: &mut Connection) -> io::Result<Vec<Change>> {
        Ok(self.audit_unless_compacted(client)?.expect("the cursor is not compacted"))
    }

    pub fn audit_unless_compacted(
        &mut self,
        client: &mut Connection,
    ) -> io::Result<Option<Vec<Change>>> {
        let mut changes = Vec::new();
        let listed = loop {
            let (listed, page) = self.list(client, &self.request(&self.cursor, 1 << 30))?;
            let Some(mut page) = Page::unless_compacted(&page) else { return Ok(None) };
            self.apply(&page);
            let is_complete = !page.may_be_full();
            changes.append(&mut page.changes);
            if is_complete {
                break listed;
            }
        };
        for key in self.entries.keys().chain(listed.keys()) {
            let (mine, theirs) = (self.entries.get(key), listed.get(key));
            // A listing hides a key from its expiry time on. The feed tells when it is removed.
            let hidden = theirs.is_none() && mine.is_some_and(|entry| entry.expires_within(0));
            let (key, listing) = (key.escape_ascii(), &self.listing);
            assert!(mine == theirs || hidden, "{key} is {mine:?}, but {theirs:?} in {listing}");
        }
        Ok(Some(changes))
    }

    pub fn apply(&mut self, page: &Page) {
        let before = self.revision;
        for change in &page.changes {
            let sound = change.revision > before && self.change(change).is_some();
            let (text, listing, revision) = (change.text(), &self.listing, change.revision);
            let entry = self.entries.get(change.fields[0].bytes());
            assert!(
                sound,
                "{listing}, after revision {before}: {revision} has {text:.99} for {entry:?}"
            );
            self.revision = revision;
        }
        self.cursor.clone_from(&page.cursor);
    }

    /// `None` if the change cannot have happened.
    fn change(&mut self, change: &Change) -> Option<()> {
        let time = |time: &Reply| (*time != Reply::Nil).then(|| time.integer());
        let (key, rest) = change.fields.split_first()?;
        let key = key.bytes();
        match (change.kind.as_str(), rest) {
            ("set", [value, expiry]) => {
                let entry = Entry { value: value.bytes().into(), expiry: time(expiry) };
                self.entries.insert(key.into(), entry);
            }
            ("patch", [offset, bytes]) => {
                let (value, start) = (&mut self.entries.get_mut(key)?.value, offset.integer());
                let span = start as usize..start as usize + bytes.bytes().len();
                value.resize(value.len().max(span.end), 0);
                value[span].copy_from_slice(bytes.bytes());
            }
            ("ttl", [expiry]) => self.entries.get_mut(key)?.expiry = time(expiry),
            ("del" | "evicted", []) => drop(self.entries.remove(key)?),
            ("expired", []) => {
                self.entries.get(key)?.expiry?;
                self.entries.remove(key);
            }
            ("delrange", [to]) => {
                let numeric = self.numeric;
                let range = (bound(key, numeric)?, bound(to.bytes(), numeric)?);
                self.entries.retain(|key, _| !range.contains(&place(key, numeric)));
            }
            _ => return None,
        }
        Some(())
    }
}

fn place(key: &[u8], numeric: bool) -> Place<'_> {
    let integer = skipkv_protocol::parse_integer(key).filter(|_| numeric);
    integer.map_or(Place::Text(key), Place::Integer)
}

fn bound(text: &[u8], numeric: bool) -> Option<Bound<Place<'_>>> {
    match text {
        b"-" => Some(Bound::Included(Place::Lowest)),
        b"+" => Some(Bound::Included(Place::Highest)),
        [b'[', key @ ..] => Some(Bound::Included(place(key, numeric))),
        [b'(', key @ ..] => Some(Bound::Excluded(place(key, numeric))),
        _ => None,
    }
}

impl Entry {
    pub fn expires_within(&self, millis: i64) -> bool {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
        self.expiry.is_some_and(|time| time <= now + millis)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let text = self.value.escape_ascii().to_string();
        write!(f, "{text:.60} ({} bytes, expiry time {:?})", self.value.len(), self.expiry)
    }
}
