//! One function for each command in the table, grouped as the manual groups them.

pub mod admin;
pub mod catalog;
pub mod client;
pub mod connection;
pub mod edit;
pub mod expiry;
pub mod info;
pub mod keys;
pub mod ordered;
pub mod save;
pub mod scan;
pub mod strings;
pub mod transaction;

use super::batch::{Request, keyword};
use super::context::Context;
use super::fail::{self, Outcome, SYNTAX, error};
