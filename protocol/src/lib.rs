//! The skipkv wire protocol: bytes to requests and replies and back, with no I/O and no storage.
//!
//! - `request`: the server's [`Parser`], which finds lines and RESP arrays in place, and the
//!   client's [`encode_request`].
//! - `line`: words and quotes on a line, and [`split_line`].
//! - `writer`: the server's [`ReplyWriter`], in three [`Dialect`]s.
//! - `token`: the client's [`read_token`], one reply element at a time.
//! - `integer`: [`parse_integer`], the one reading of a decimal number.
//! - `variables`: the environment variables that the server and its clients share.

mod integer;
mod line;
mod request;
#[cfg(test)]
mod tests;
mod token;
mod variables;
mod writer;

pub use integer::parse_integer;
pub use line::{UnbalancedQuotes, split_line};
pub use request::{Form, Limit, Limits, Parser, RequestError, encode_request};
pub use token::{ReplyError, Token, read_token};
#[doc(hidden)]
pub use variables::{SERVER_VARIABLES, check_variables, is_service_address};
pub use writer::{Dialect, OpenArray, ReplyWriter};
