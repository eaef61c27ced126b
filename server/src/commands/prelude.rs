//! What every family needs.

pub use crate::exec::Group::*;
pub use crate::exec::Keys::{All, AllButFirst, First, FirstTwo, Pairs, Second};
pub use crate::exec::fail::{self, Outcome, SYNTAX, error};
pub use crate::exec::flags::*;
pub use crate::exec::request::keyword;
pub use crate::exec::{Command, Context, Control, Keys, LockPlan, Request, Shared};
