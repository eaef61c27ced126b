//! What became of the writes that the server accepted.

#[derive(Default)]
pub struct ImportTally {
    added: u64,
    replaced: u64,
    kept: u64,
    expired: u64,
}

impl ImportTally {
    /// Counts one write, by whether its key was there before and after it, where that was asked.
    pub fn count(&mut self, existed: Option<bool>, written: bool, alive: Option<bool>) {
        *match (written, alive, existed) {
            (false, ..) => &mut self.kept,
            (_, Some(false), _) => &mut self.expired,
            (_, _, Some(true)) => &mut self.replaced,
            _ => &mut self.added,
        } += 1;
    }

    pub fn total(&self) -> u64 {
        self.added + self.replaced + self.kept + self.expired
    }

    /// `unit` is what was counted, such as `row`.
    pub fn json_fields(&self, unit: &str) -> String {
        let (total, Self { added, replaced, kept, expired }) = (self.total(), self);
        format!(
            r#""{unit}s":{total},"added":{added},"replaced":{replaced},"kept":{kept},"expired":{expired}"#
        )
    }

    pub fn text(&self, unit: &str) -> String {
        let others = [
            (self.replaced, "replaced"),
            (self.kept, "already there and kept"),
            (self.expired, "already expired"),
        ];
        let others = others.into_iter().filter(|(count, _)| *count > 0);
        let others: String = others.map(|(count, what)| format!(", {count} {what}")).collect();
        format!("imported {}: {} added{others}", counted(self.total(), unit), self.added)
    }
}

/// Such as `1 key` or `2 keys`.
pub fn counted(count: u64, unit: &str) -> String {
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
}

/// A line to add to the summary, or nothing if no key was left out for this reason.
pub fn left_out(count: u64, why: &str) -> String {
    if count == 0 { String::new() } else { format!("\nleft out {} {why}", counted(count, "key")) }
}
