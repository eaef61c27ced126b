//! One key as a file gives it.

use super::expiry::Expiry;
use super::fault::{Parsed, Place};

#[derive(Debug, PartialEq)]
pub struct Record {
    pub place: Place,
    /// The database, if the file names one.
    pub db: Option<u32>,
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    pub expiry: Option<Expiry>,
}

/// Takes each record in turn. Its error stops the reading at that record.
pub type Emit<'a> = &'a mut dyn FnMut(Record) -> Parsed<()>;
