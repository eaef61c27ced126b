//! The flags that say how to read a file. The rest is worked out from the file, or asked for.

use bytesize::ByteSize;
use encoding_rs::Encoding;

use super::expiry::{ExpiryKind, Zero};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    Jsonl,
    Json,
    JsonObject,
    Csv,
    Tsv,
    Env,
    Lines,
}

/// A column of a table or a field of a JSON object.
#[derive(Clone, Debug, PartialEq)]
pub enum Column {
    /// Counted from 0.
    At(usize),
    Named(String),
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct Settings {
    /// The file's name in lower case, without its directory.
    #[arg(skip)]
    pub name: String,

    /// How the file is laid out [default: from its name and first lines]
    #[arg(long)]
    pub format: Option<Format>,

    /// The encoding of a file with no byte-order mark, such as windows-1252 [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,

    /// The character between columns, or `tab` [default: comma, semicolon or tab, as found]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    pub delimiter: Option<char>,

    /// The first row names the columns [default: if it has usual names, such as key,value]
    #[arg(long, conflicts_with = "no_header")]
    pub header: bool,

    /// The first row is data, whatever it looks like
    #[arg(long)]
    pub no_header: bool,

    /// Pass over this many lines first
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub skip_lines: u64,

    /// The columns or JSON fields to take, by number from 1 or by name; the others are left out
    #[arg(long, value_name = "KEY[,VALUE]", value_parser = parse_columns)]
    pub columns: Option<(Column, Option<Column>)>,

    /// The column or JSON field with each key's seconds to live; -1 or nothing means for ever
    #[arg(long, value_name = "COLUMN", value_parser = parse_column, group = "expiry")]
    pub ttl_column: Option<Column>,

    /// The column or JSON field with each key's expiry time: seconds or milliseconds since 1970, or
    /// a time such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "COLUMN", value_parser = parse_column, group = "expiry")]
    pub expires_column: Option<Column>,

    /// What 0 means in that column
    #[arg(long, value_name = "MEANING", requires = "expiry")]
    pub zero_means: Option<Zero>,

    /// Import the keys that had a lease in etcd or a session in Consul, with this long to live
    /// [default: leave them out]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    pub lease_ttl: Option<u32>,

    /// Store $NAME and ${NAME} in a .env file as they are written
    #[arg(long)]
    pub keep_variables: bool,

    /// Keep the spaces at the ends of unquoted fields
    #[arg(long)]
    pub keep_spaces: bool,

    /// Quotes are ordinary characters
    #[arg(long)]
    pub no_quotes: bool,

    /// The longest row, which bounds the memory used
    #[arg(long, value_name = "SIZE", default_value = "512MiB")]
    pub max_row_size: Option<ByteSize>,
}

impl Settings {
    pub(super) fn extension(&self) -> &str {
        self.name.rsplit_once('.').map_or("", |(_, extension)| extension)
    }

    pub(super) fn max_size(&self) -> usize {
        self.max_row_size.and_then(|size| size.0.try_into().ok()).unwrap_or(usize::MAX)
    }

    pub(super) fn expiry(&self) -> Option<(&Column, ExpiryKind)> {
        let ttl = self.ttl_column.as_ref().map(|column| (column, ExpiryKind::Ttl));
        ttl.or(self.expires_column.as_ref().map(|column| (column, ExpiryKind::Moment)))
    }

    pub(super) fn names_columns(&self) -> bool {
        self.columns.is_some() || self.expiry().is_some()
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("give a name such as windows-1252, iso-8859-2, shift_jis, gbk or utf-16le")
}

fn parse_delimiter(text: &str) -> Result<char, &'static str> {
    let delimiter = if matches!(text, "tab" | "\\t") { Some('\t') } else { text.parse().ok() };
    delimiter.filter(|c| !"\"\r\n".contains(*c)).ok_or("give one character other than a quote")
}

fn parse_column(text: &str) -> Result<Column, &'static str> {
    match (text.trim(), text.trim().parse::<usize>()) {
        ("", _) | (_, Ok(0)) => Err("give a column's name, or its number counted from 1"),
        (_, Ok(number)) => Ok(Column::At(number - 1)),
        (name, Err(_)) => Ok(Column::Named(name.into())),
    }
}

fn parse_columns(text: &str) -> Result<(Column, Option<Column>), &'static str> {
    match text.split(',').collect::<Vec<_>>()[..] {
        [key] => Ok((parse_column(key)?, None)),
        [key, value] => Ok((parse_column(key)?, Some(parse_column(value)?))),
        _ => Err("give the key's column and at most one for the value, such as 1,3; a column of \
                  expiry times is named with --ttl-column or --expires-column"),
    }
}
