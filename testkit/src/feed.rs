//! The replies of `CHANGES` and `PREFIXCHANGES`.

use super::{Connection, Reply};

/// One reply.
#[derive(Debug)]
pub struct Page {
    pub cursor: String,
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub revision: i64,
    pub kind: String,
    /// The key and what `WITHVALUES` adds, or the bounds of a `delrange`.
    pub fields: Vec<Reply>,
}

impl Page {
    #[track_caller]
    pub fn of(reply: &Reply) -> Page {
        let [cursor, changes] = reply.items() else { panic!("not a page: {reply}") };
        assert!(cursor.bytes().iter().all(u8::is_ascii_graphic), "not a cursor: {cursor}");
        let changes: Vec<_> = changes.items().iter().map(Change::of).collect();
        assert!(changes.is_sorted_by_key(|change| change.revision), "out of order: {reply}");
        Page { cursor: cursor.to_string(), changes }
    }

    /// `None` for a `COMPACTED` error.
    #[track_caller]
    pub fn unless_compacted(reply: &Reply) -> Option<Page> {
        let compacted = matches!(reply, Reply::Error(text) if text.starts_with("COMPACTED "));
        (!compacted).then(|| Page::of(reply))
    }

    /// Whether it may have been ended by its size, short of its `LIMIT` and of the latest change.
    pub fn may_be_full(&self) -> bool {
        const MORE_THAN_FRAMING: usize = 48;
        let len = |field: &Reply| if let Reply::Bulk(bytes) = field { bytes.len() } else { 0 };
        let fields = self.changes.iter().flat_map(|change| &change.fields);
        fields.map(|field| len(field) + MORE_THAN_FRAMING).sum::<usize>() >= 1_000_000
    }

    /// `set a, del b; ttl c`, with a semicolon between revisions.
    pub fn text(&self) -> String {
        let revisions = self.changes.chunk_by(|a, b| a.revision == b.revision);
        let text = |changes: &[Change]| Vec::from_iter(changes.iter().map(Change::text)).join(", ");
        Vec::from_iter(revisions.map(text)).join("; ")
    }
}

impl Change {
    fn of(reply: &Reply) -> Change {
        let [revision, kind, fields @ ..] = reply.items() else { panic!("not a change: {reply}") };
        let kind = String::from_utf8(kind.bytes().into()).unwrap();
        Change { revision: revision.integer(), kind, fields: fields.into() }
    }

    /// The kind and the fields, as in `patch a :3 xyz`.
    pub fn text(&self) -> String {
        self.fields.iter().fold(self.kind.clone(), |text, field| format!("{text} {field}"))
    }
}

impl Connection {
    #[track_caller]
    pub fn page(&mut self, request: &str) -> Page {
        Page::of(&self.ask(request))
    }

    /// A cursor for the changes from now on.
    #[track_caller]
    pub fn cursor(&mut self) -> String {
        let page = self.page("CHANGES - +");
        assert_eq!(page.changes, []);
        page.cursor
    }

    #[track_caller]
    pub fn next_page(&mut self) -> Page {
        Page::of(&self.read().unwrap())
    }

    /// This database's changes after a cursor, with values, unless they are compacted.
    #[track_caller]
    pub fn since(&mut self, cursor: &str) -> Option<Page> {
        Page::unless_compacted(&self.ask(&format!("CHANGES - + AFTER {cursor} WITHVALUES")))
    }

    #[track_caller]
    pub fn assert_compacted(&mut self, cursor: &str) {
        self.check(&format!("CHANGES - + AFTER {cursor} => -COMPACTED ..."));
        self.check(&format!("PREFIXCHANGES quiet AFTER {cursor} BLOCK 0 => -COMPACTED ..."));
    }

    pub fn history_bytes(&mut self) -> usize {
        self.info("history_bytes").parse().unwrap()
    }

    /// Writes this many KiB, to keys that start with `noise:`.
    pub fn flood(&mut self, kib: usize) {
        self.run(
            &Vec::from_iter((0..kib).map(|n| format!("SET noise:{} {n:01024}", n % 8))).join(";"),
        );
    }
}
