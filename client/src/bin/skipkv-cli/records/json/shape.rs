//! What a file that starts with a JSON object is: rows, a map of keys, or etcd's output.

use super::scanner::Scanner;
use crate::records::expiry::EXPORTED_NAME;
use crate::records::text::Text;
use crate::records::{Parsed, excerpt, shell_word};

/// An object with more fields than this is not a row, even if one of them is called `key`.
const MAX_ROW_FIELDS: usize = 16;

/// What the start of a file shows of its first object.
#[derive(Default)]
pub struct FirstObject {
    names: Vec<String>,
    has_etcd_header: bool,
    /// A field that holds an array of rows.
    wrapper: Option<String>,
    /// The first field holds an array of objects.
    starts_with_objects: bool,
    /// The object ends within the head.
    is_closed: bool,
    /// Another object follows this one.
    pub is_followed: bool,
}

impl FirstObject {
    pub fn new(head: &str) -> Self {
        let mut object = Self::default();
        let text = Text::new(Box::new(head.as_bytes()), None);
        // The head may end anywhere. A real fault is met again when the file is read.
        let _ = object.scan(&mut Scanner::new(text, 1, usize::MAX));
        object
    }

    fn scan(&mut self, scanner: &mut Scanner) -> Parsed<()> {
        scanner.open('{')?;
        while scanner.next_item('}')? {
            let name = scanner.name()?;
            self.names.push(name.clone());
            if scanner.peek()? == Some('[') {
                let items = scanner.head(4096)[1..].trim_ascii_start();
                let items = &items[..items.floor_char_boundary(4096)];
                let first_items = items.split("}]").next().unwrap_or_default().to_lowercase();
                self.starts_with_objects |= items.starts_with('{') && self.names.len() == 1;
                if items.starts_with('{') && first_items.contains("\"key\"") {
                    self.wrapper.get_or_insert(name.clone());
                }
            }
            let value = scanner.value()?;
            self.has_etcd_header |= name == "header" && value.contains("\"cluster_id\"");
        }
        self.is_closed = true;
        self.is_followed = scanner.peek()? == Some('{');
        Ok(())
    }

    pub fn is_etcd(&self) -> bool {
        let is_etcd_name = |name: &String| ["header", "kvs", "more", "count"].contains(&&**name);
        self.has_etcd_header && self.names.iter().all(is_etcd_name)
    }

    /// Also true in case of doubt, since reading it as a row then fails and names the flags.
    pub fn is_row(&self) -> bool {
        let has_key = self.names.iter().any(|name| name.eq_ignore_ascii_case("key"));
        // The key may come after a value that is longer than the head.
        let is_known = |name: &String| name == "value" || name == EXPORTED_NAME;
        self.is_followed
            || (has_key && self.names.len() <= MAX_ROW_FIELDS)
            || (!self.is_closed && self.names.iter().all(is_known))
    }

    /// Fails if storing each field as a key would put all the rows in one value.
    pub fn check_wrapper(&self) -> Parsed<()> {
        let only = self.names.first().filter(|_| self.names.len() == 1 && self.starts_with_objects);
        let Some(name) = self.wrapper.as_ref().or(only) else { return Ok(()) };
        let (shown, field) = (excerpt(name), shell_word(name, "FIELD"));
        Err(format!(
            "the rows seem to be inside the field {shown}; take them out with `jq .{field}`. If \
             each field is a key, give --format json-object"
        ))
    }
}
