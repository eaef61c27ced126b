//! Staying with a cluster's leader. A command is sent twice only if the first time had no effect.
//!
//! - `route`: which member a client talks to, and when it moves; `search`: finding the leader.
//! - `affiliation`: refusing addresses of different clusters.
//! - `attempt`: one sending of a pipeline, and what of it may be sent again, which goes by each
//!   command's `kind` and by the `refusal` that it got. `generated` has what the server's rows say.
//! - `session`: what commands have set up on a connection, which a move must not lose.

mod affiliation;
mod attempt;
mod generated;
mod kind;
mod refusal;
mod route;
mod search;
mod session;

pub(crate) use kind::CommandKind;
pub(crate) use refusal::MemberRefusal;
pub(crate) use route::Route;
#[cfg(feature = "flags")]
pub(crate) use search::find_leader;
