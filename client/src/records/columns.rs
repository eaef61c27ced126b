//! Which cell of a row is the key, which the value, and which the expiry time.

use super::cells::Row;
use super::expiry;
use super::exported::Exported;
use super::fault::{Parsed, Result, bad, excerpt};
use super::settings::{Column, Settings};

pub struct Columns {
    pub key: usize,
    pub value: Option<usize>,
    pub expiry: Option<(usize, expiry::ExpiryParser)>,
    /// Set if `export` wrote the file.
    pub exported: Option<Exported>,
    /// The user chose the key and value, and so meant to leave out the others.
    chosen: bool,
    /// How many cells the first row has.
    width: usize,
    /// Empty if there is no header.
    names: Vec<String>,
}

impl Columns {
    pub fn find(first: &Row, is_header: bool, settings: &Settings) -> Result<Self> {
        let width = first.cells.len();
        let names = first.cells.iter().filter(|_| is_header);
        let names: Vec<String> = names.map(|cell| cell.text.trim().into()).collect();
        let named = |name: &str| {
            let is_it = |at: &usize| names[*at].to_lowercase() == name.to_lowercase();
            (0..names.len()).filter(is_it).collect::<Vec<_>>()
        };
        let place = |column: &Column| match column {
            Column::At(at) => Ok(*at),
            Column::Named(name) => match named(name)[..] {
                [at] => Ok(at),
                [] => bad(first.line, format!("no header names the column {name:?}")),
                _ => bad(first.line, format!("several columns are named {name:?}; give a number")),
            },
        };
        let mut expiry = None;
        if let Some((column, kind)) = settings.expiry() {
            let at = place(column)?;
            let name = names.get(at).map_or("", String::as_str);
            expiry = Some((at, expiry::ExpiryParser::new(kind, name, settings.zero_means)));
        }
        let mut free = (0..width).filter(|&at| expiry.is_none_or(|(taken, _)| at != taken));
        let (key, value) = match (&settings.columns, free.next(), free.next()) {
            (Some((key, value)), ..) => (place(key)?, value.as_ref().map(place).transpose()?),
            _ if let ([key], [value]) = (&named("key")[..], &named("value")[..]) => {
                (*key, Some(*value))
            }
            (None, Some(one), Some(two)) if named("key") == [two] || named("value") == [one] => {
                (two, Some(one))
            }
            (None, Some(key), value) => (key, value),
            (None, None, _) => return bad(first.line, "there is no column left for the key"),
        };
        let exported = Exported::find(first).filter(|_| is_header);
        Ok(Self { key, value, expiry, exported, chosen: settings.columns.is_some(), width, names })
    }

    fn is_used(&self, at: usize) -> bool {
        self.exported.as_ref().is_some_and(|exported| exported.reads(at))
            || at == self.key
            || Some(at) == self.value
            || self.expiry.is_some_and(|(used, _)| at == used)
    }

    /// The flag that would keep a column that is not used, and whose name suggests expiry times.
    pub fn unused_expiry(&self) -> Option<String> {
        let unused = (0..self.names.len()).filter(|&at| self.expiry.is_none() && !self.is_used(at));
        unused.filter_map(|at| expiry::flag_for(&self.names[at])).next()
    }

    /// Fails if the row holds something that would be lost without the user's having said so.
    pub fn check_extra(&self, row: &Row) -> Parsed<()> {
        let is_lost = |&at: &usize| {
            let is_chosen_out = self.chosen && at < self.width;
            !self.is_used(at) && !is_chosen_out && !row.text(at).is_empty()
        };
        let Some(at) = (0..row.cells.len()).rfind(is_lost) else { return Ok(()) };
        const CHOOSE: &str = "choose the key and value with --columns, such as --columns 1,2";
        let advice = match self.unused_expiry() {
            _ if self.chosen || self.value.is_none() => {
                "pass over a title with --skip-lines".into()
            }
            Some(flag) => format!("keep the expiry times with {flag}, {CHOOSE}"),
            None if self.expiry.is_some() => CHOOSE.into(),
            None => format!("{CHOOSE}, name expiry times with --ttl-column or --expires-column"),
        };
        Err(format!(
            "{} is in an extra column, number {}; {advice}, or quote a field that holds the \
             delimiter",
            excerpt(row.text(at)),
            at + 1
        ))
    }
}
