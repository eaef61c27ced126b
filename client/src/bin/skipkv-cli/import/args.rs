//! The flags of `import`.

use std::ffi::OsString;
use std::path::PathBuf;

use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use encoding_rs::Encoding;

use crate::records::{Column, ExpiryKind, Format, Settings, Zero};

const EXAMPLES: &str = "\
Examples:
  skipkv-cli import all.jsonl
  skipkv-cli import < /usr/share/dict/words
  skipkv-cli import .env
  skipkv-cli import --header prices.csv.gz
  skipkv-cli import --ttl-column ttl sessions.csv
  etcdctl get --prefix /app/ -w json | skipkv-cli import
  skipkv-cli import --skip-lines 2 --columns sku,price --encoding windows-1252 stock.csv
  skipkv-cli import --from redis://127.0.0.1:6379/0
  skipkv-cli import --from rediss://reader@cache.example.com:6380/1 --from-password-file pw --db 1";

const FILE_FLAGS: [&str; 15] = [
    "file",
    "format",
    "encoding",
    "delimiter",
    "header",
    "no_header",
    "skip_lines",
    "columns",
    "ttl_column",
    "expires_column",
    "zero_means",
    "keep_spaces",
    "keep_variables",
    "no_quotes",
    "max_row_size",
];

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The file to read [default: standard input]
    pub file: Option<PathBuf>,

    /// Leave a key that exists as it is, instead of replacing its value
    #[arg(long)]
    pub keep_existing: bool,

    /// How the file is laid out [default: from its name and first lines]
    #[arg(long, value_parser = one_of(&FORMATS))]
    format: Option<Format>,

    /// The encoding of a file with no byte-order mark, such as windows-1252 [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,

    /// The character between columns, or `tab` [default: comma, semicolon or tab, as found]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<char>,

    /// The first row names the columns
    #[arg(long, conflicts_with = "no_header")]
    header: bool,

    /// The first row is data, whatever it looks like
    #[arg(long)]
    no_header: bool,

    /// Pass over this many lines first
    #[arg(long, value_name = "N", default_value_t = 0)]
    skip_lines: u64,

    /// The columns or JSON fields to take, by number from 1 or by name; the others are left out
    #[arg(long, value_name = "KEY[,VALUE]", value_parser = parse_columns)]
    columns: Option<(Column, Option<Column>)>,

    /// The column or JSON field with each key's seconds to live; -1 or nothing means for ever
    #[arg(long, value_name = "COLUMN", value_parser = parse_column, group = "expiry")]
    ttl_column: Option<Column>,

    /// The column or JSON field with each key's expiry time: seconds or milliseconds since 1970, or
    /// a time such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "COLUMN", value_parser = parse_column, group = "expiry")]
    expires_column: Option<Column>,

    /// What 0 means in that column
    #[arg(long, value_name = "MEANING", value_parser = one_of(&ZEROS), requires = "expiry")]
    zero_means: Option<Zero>,

    /// Store $NAME and ${NAME} in a .env file as they are written
    #[arg(long)]
    keep_variables: bool,

    /// Keep the spaces at the ends of unquoted fields
    #[arg(long)]
    keep_spaces: bool,

    /// Quotes are ordinary characters
    #[arg(long)]
    no_quotes: bool,

    /// The longest row, which bounds the memory used
    #[arg(long, value_name = "SIZE", default_value = "512MiB")]
    max_row_size: ByteSize,

    #[command(flatten, next_help_heading = "From a running server")]
    pub live: LiveArgs,
}

#[derive(clap::Args)]
#[group(conflicts_with_all = FILE_FLAGS, requires = "from")]
pub struct LiveArgs {
    /// Copy the strings of a Redis, Valkey or skipkv: redis://[USER:PASSWORD@]HOST[:PORT][/DB], or
    /// rediss:// for TLS
    // Parsed later, because clap would print a URL that it refuses, with its password.
    #[arg(long, value_name = "URL")]
    pub from: Option<String>,

    /// Read the source's password from this file [default: the SKIPKV_FROM_PASSWORD variable, if set]
    #[arg(long, value_name = "FILE")]
    pub from_password_file: Option<PathBuf>,

    /// Verify the source against the PEM certificates in this file, instead of the system's
    #[arg(long, value_name = "FILE")]
    pub from_cacert: Option<PathBuf>,

    /// Only the keys that start with this
    #[arg(long, allow_hyphen_values = true)]
    pub prefix: Option<OsString>,

    /// Succeed even if there are hashes, lists or other types, which are never copied
    #[arg(long)]
    pub skip_other_types: bool,

    /// Accept a node of a cluster as the source, and copy only the keys that it holds
    #[arg(long)]
    pub one_node: bool,
}

impl Args {
    pub fn settings(&self) -> Settings {
        let name = self.file.as_ref().and_then(|file| file.file_name()).unwrap_or_default();
        let ttl = self.ttl_column.clone().map(|column| (column, ExpiryKind::Ttl));
        let moment = self.expires_column.clone().map(|column| (column, ExpiryKind::Moment));
        Settings {
            format: self.format,
            name: name.to_string_lossy().to_lowercase(),
            encoding: self.encoding,
            delimiter: self.delimiter,
            header: (self.header || self.no_header).then_some(self.header),
            skip_lines: self.skip_lines,
            columns: self.columns.clone(),
            expiry: ttl.or(moment),
            zero: self.zero_means,
            keep_spaces: self.keep_spaces,
            keep_variables: self.keep_variables,
            no_quotes: self.no_quotes,
            max_row_size: self.max_row_size.0.try_into().ok(),
        }
    }
}

const FORMATS: [(&str, Format); 7] = [
    ("jsonl", Format::Jsonl),
    ("json", Format::Json),
    ("json-object", Format::JsonObject),
    ("csv", Format::Csv),
    ("tsv", Format::Tsv),
    ("env", Format::Env),
    ("lines", Format::Lines),
];
const ZEROS: [(&str, Zero); 2] = [("never", Zero::Never), ("expired", Zero::Expired)];

fn one_of<T: Copy + Send + Sync>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|(name, _)| name)).map(|given| {
        choices.iter().find(|(name, _)| *name == given).expect("clap has checked the name").1
    })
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
