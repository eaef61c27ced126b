//! How the records of a JSON file are laid out, to judge by its start.

use super::scanner::Scanner;
use crate::records::fault::{Parsed, excerpt, shell_word};
use crate::records::settings::{Format, Settings};
use crate::records::text::Text;
use crate::records::{detect, exported};

const HEAD_BYTES: usize = 1 << 20;
/// An object with more fields than this is not a row, even if one of them is called `key`.
const MAX_ROW_FIELDS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum JsonShape {
    /// One object after another, as in JSON Lines.
    Rows { is_alone: bool },
    /// Such objects in an array.
    Array,
    /// One object, in which each field is a key.
    Map,
    /// What `etcdctl get -w json` prints: an object with the rows in its field `kvs`.
    Etcd,
}

pub fn find(scanner: &mut Scanner, settings: &Settings) -> Parsed<JsonShape> {
    let format = detect::named_format(settings);
    match (format, scanner.peek()?) {
        (Some(Format::JsonObject), _) if settings.names_columns() => {
            return Err("--format json-object has no columns to choose".into());
        }
        (Some(Format::JsonObject), _) => return Ok(JsonShape::Map),
        (_, Some('[')) => return Ok(JsonShape::Array),
        (_, Some('{')) => {}
        _ => return Ok(JsonShape::Rows { is_alone: false }),
    }
    let mut first = FirstObject::default();
    let head = Text::new(Box::new(scanner.head(HEAD_BYTES).as_bytes()), None, true);
    let mut head = Scanner::new(head, 1, usize::MAX);
    // The head may end anywhere. A real fault is met again when the file is read.
    let is_closed = head.items(['{', '}'], |head| first.field(head)).is_ok();
    let is_followed = is_closed && head.peek() == Ok(Some('{'));
    let FirstObject { names, has_etcd_header, wrapper, starts_with_objects } = first;

    let all_among = |known: &[&str]| names.iter().all(|name| known.contains(&&**name));
    if has_etcd_header && all_among(&["header", "kvs", "more", "count"]) {
        return Ok(JsonShape::Etcd);
    }
    // A doubtful object is taken for a row, since reading it as one then fails with a message that
    // names the flags.
    let has_key = names.iter().any(|name| name.eq_ignore_ascii_case("key"));
    let is_row = (has_key && names.len() <= MAX_ROW_FIELDS)
        // The key may come after a value that is longer than the head.
        || (!is_closed && all_among(&exported::FIELDS));
    if is_row || is_followed || format == Some(Format::Jsonl) || settings.names_columns() {
        return Ok(JsonShape::Rows { is_alone: !is_followed });
    }
    // Storing each field as a key would put all the rows in one value.
    let only = names.first().filter(|_| names.len() == 1 && starts_with_objects);
    let Some(name) = wrapper.as_ref().or(only) else { return Ok(JsonShape::Map) };
    let (shown, field) = (excerpt(name), shell_word(name, "FIELD"));
    Err(format!(
        "the rows seem to be inside the field {shown}; take them out with `jq .{field}`. If each \
         field is a key, give --format json-object"
    ))
}

#[derive(Default)]
struct FirstObject {
    names: Vec<String>,
    has_etcd_header: bool,
    /// A field that holds an array of rows.
    wrapper: Option<String>,
    /// The first field holds an array of objects.
    starts_with_objects: bool,
}

impl FirstObject {
    fn field(&mut self, scanner: &mut Scanner) -> Parsed<()> {
        let name = scanner.name()?;
        self.names.push(name.clone());
        if scanner.peek()? == Some('[')
            && let Some(items) = scanner.head(4096)[1..].trim_ascii_start().strip_prefix('{')
        {
            self.starts_with_objects |= self.names.len() == 1;
            if items.split("}]").next().unwrap_or_default().to_lowercase().contains("\"key\"") {
                self.wrapper.get_or_insert(name.clone());
            }
        }
        let value = scanner.value()?;
        self.has_etcd_header |= name == "header" && value.contains("\"cluster_id\"");
        Ok(())
    }
}
