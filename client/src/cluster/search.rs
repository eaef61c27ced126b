//! Finding the leader, by asking every member for its `ROLE`.
//!
//! All are asked at once, so that a frozen one holds up little. The only addresses tried are the
//! user's, and those that a member names after it has accepted the password and any TLS handshake.

use std::io::{self, ErrorKind};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::affiliation::{Affiliation, Affiliations};
use crate::address::Address;
use crate::args::command;
use crate::connection::Connection;
use crate::{Error, Options, Pipeline, Reply, Result};

/// The pause before a member is asked again.
pub(super) const PAUSE: Duration = Duration::from_millis(50);
/// A member that takes longer than this to give its role counts as silent.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// After this long without a leader, any member will do for a new connection.
const ELECTION_TIME: Duration = Duration::from_millis(2500);
/// Once the leader is found, the other addresses get this long to show that they are of its cluster.
const STRAGGLER_TIME: Duration = Duration::from_millis(250);
/// How many addresses one search takes from members.
const MOST_NAMED: usize = 16;

pub(super) enum Role {
    Leader,
    /// The member is a follower. It names the leader if it knows one.
    Follower(Option<Address>),
    /// The member refused to give its role, for example because it wants a password.
    Untold(String),
}

impl Role {
    pub(super) async fn ask(connection: &mut Connection, limit: Duration) -> Result<Self> {
        Ok(Self::ask_with_affiliation(connection, limit, false).await?.0)
    }

    async fn ask_with_affiliation(
        connection: &mut Connection,
        limit: Duration,
        wants_affiliation: bool,
    ) -> Result<(Self, Option<Affiliation>)> {
        let (mut request, mut answers) = (Pipeline::new(), Vec::new());
        if wants_affiliation {
            request.push::<Reply>(command("INFO").arg("replication"));
        }
        request.push::<Reply>(command("ROLE"));
        let keep = |reply| {
            answers.push(reply);
            Ok::<_, Error>(())
        };
        connection.exchange(&request, Some(limit), keep).await?;
        let role = Self::of(answers.pop().unwrap_or(Reply::Nil))?;
        Ok((role, answers.first().and_then(Affiliation::of)))
    }

    fn of(answer: Reply) -> Result<Self> {
        match answer {
            Reply::Error(message) => Ok(Self::Untold(message)),
            Reply::Array(fields) => match &fields[..] {
                [Reply::Bytes(role), ..] if role == "master" => Ok(Self::Leader),
                [Reply::Bytes(role), Reply::Bytes(host), Reply::Integer(port), ..]
                    if role == "slave" =>
                {
                    Ok(Self::Follower(named(host, *port)))
                }
                _ => Reply::Array(fields).unexpected("a role"),
            },
            other => other.unexpected("a role"),
        }
    }
}

fn named(host: &[u8], port: i64) -> Option<Address> {
    let host = str::from_utf8(host).ok()?.trim_matches(['[', ']']);
    let port = u16::try_from(port).ok().filter(|&port| port != 0)?;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_:%".contains(c);
    (!host.is_empty() && host.chars().all(is_plain)).then(|| match host.contains(':') {
        true => Address::Tcp(format!("[{host}]:{port}")),
        false => Address::Tcp(format!("{host}:{port}")),
    })
}

pub(super) struct Found {
    pub(super) address: Address,
    pub(super) connection: Connection,
    pub(super) leads: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    Leader,
    /// The leader is preferred, but any member will do. One without a majority still answers `INFO`
    /// and `MEMBER LIST`.
    LeaderOrAny,
}

pub(super) struct Search<'a> {
    pub(super) options: &'a Options,
    /// The member that was found last, which may not be among the user's addresses.
    pub(super) last: Option<&'a Address>,
    /// What each connection gets after the greeting.
    pub(super) setup: &'a Pipeline,
}

impl Search<'_> {
    pub(super) async fn run(&self, wanted: Wanted, deadline: Instant) -> Result<Found> {
        self.options.address.check()?;
        let started = Instant::now();
        let deadline = deadline.max(started + ANSWER_TIME);
        let any_from = (started + ELECTION_TIME).min(deadline - ANSWER_TIME / 2);
        let mut known = self.options.address.members();
        known.extend(self.last.filter(|last| !known.contains(last)).cloned());
        // The member that was found last may be the frozen one that this search is to get away from.
        let expected = known.iter().filter(|&address| Some(address) != self.last);
        let mut affiliations = Affiliations::expecting(expected.cloned().collect());
        let most = known.len() + MOST_NAMED;

        let ask = async |address: Address, connection, pause| {
            if pause {
                sleep(PAUSE).await;
            }
            match self.ask(&address, connection).await {
                Ok((connection, role, said)) => (address, Ok((connection, role)), said),
                Err(error) => (address, Err(error), None),
            }
        };
        let mut asking: FuturesUnordered<_> =
            known.iter().map(|address| ask(address.clone(), None, false)).collect();
        let (mut passing, mut lasting, mut has_answer) = (None, None, false);
        while let Ok(Some((address, answer, said))) = timeout_at(deadline, asking.next()).await {
            affiliations.note(&address, said)?;
            let takes_any = wanted == Wanted::LeaderOrAny;
            match answer {
                Ok((connection, Role::Leader)) => {
                    let deadline = Instant::now() + STRAGGLER_TIME;
                    while !affiliations.is_complete()
                        && let Ok(Some((other, _, said))) =
                            timeout_at(deadline, asking.next()).await
                    {
                        affiliations.note(&other, said)?;
                    }
                    return Ok(Found { address, connection, leads: true });
                }
                Ok((connection, Role::Follower(leader))) => {
                    if takes_any && Instant::now() >= any_from {
                        return Ok(Found { address, connection, leads: false });
                    }
                    if let Some(new) =
                        leader.filter(|new| !known.contains(new) && known.len() < most)
                    {
                        known.push(new.clone());
                        asking.push(ask(new, None, false));
                    }
                    has_answer = true;
                    asking.push(ask(address, Some(connection), true));
                }
                // The connection is kept, since the user may yet send `AUTH`. Otherwise the next
                // command gets the same refusal.
                Ok((connection, Role::Untold(message)))
                    if takes_any && message.starts_with("NOAUTH") =>
                {
                    return Ok(Found { address, connection, leads: false });
                }
                Ok((_, Role::Untold(message))) | Err(Error::Server(message)) => {
                    // Every member has the same password and databases, so the others would refuse
                    // too.
                    if !message.starts_with("ERR max number of clients") {
                        return Err(Error::Server(message));
                    }
                    passing = Some(Error::Server(message));
                    asking.push(ask(address, None, true));
                }
                Err(error) if is_lasting(&error) => lasting = Some(error),
                Err(error) => {
                    passing = Some(error);
                    asking.push(ask(address, None, true));
                }
            }
        }
        Err(lasting.unwrap_or_else(|| self.failure(passing, has_answer)))
    }

    async fn ask(
        &self,
        address: &Address,
        open: Option<Connection>,
    ) -> Result<(Connection, Role, Option<Affiliation>)> {
        let mut connection = match open {
            Some(connection) => connection,
            None => self.options.open_at(address, self.setup).await?,
        };
        let (limit, is_list) = (self.options.connect_time(), self.options.address.is_list());
        let (role, said) = Role::ask_with_affiliation(&mut connection, limit, is_list).await?;
        Ok((connection, role, said))
    }

    fn failure(&self, last: Option<Error>, has_answer: bool) -> Error {
        let cause = match last {
            _ if has_answer => io::Error::new(ErrorKind::TimedOut, "no leader can be reached"),
            Some(Error::Connect { cause, .. } | Error::Io(cause)) => cause,
            Some(full @ Error::Server(_)) => return full,
            _ => io::Error::new(ErrorKind::TimedOut, "no member answers"),
        };
        Error::Connect { addr: self.options.address.to_string(), cause }
    }

    /// Whether this member has fallen silent, and another leads in its place.
    pub(super) async fn is_replaced(&self, member: &Address) -> bool {
        let is_silent = async |limit| {
            let answer = timeout(limit, self.ask(member, None)).await;
            matches!(answer, Err(_) | Ok(Err(Error::Connect { .. } | Error::Timeout(_))))
        };
        is_silent(ANSWER_TIME).await
            && self.run(Wanted::Leader, Instant::now()).await.is_ok_and(|new| new.address != *member)
            // The member may have woken up, and be the leader that was found, under another
            // address.
            && is_silent(ANSWER_TIME / 4).await
    }
}

/// Whether trying again is useless, as with a bad certificate or a server that does not speak RESP.
fn is_lasting(error: &Error) -> bool {
    match error {
        Error::Connect { cause, .. } => cause.kind() == ErrorKind::InvalidData,
        Error::Io(_) | Error::Timeout(_) => false,
        _ => true,
    }
}

/// The leader's address, and a connection to it.
#[cfg(feature = "flags")]
pub(crate) async fn find_leader(options: &Options) -> Result<(Address, Connection)> {
    let search = Search { options, last: None, setup: &Pipeline::new() };
    let found = search.run(Wanted::Leader, options.failover_deadline()).await?;
    Ok((found.address, found.connection))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_host_and_a_real_port_name_a_leader() {
        let name = |host: &str, port| named(host.as_bytes(), port).map(|found| found.to_string());
        assert_eq!(name("db-1.test", 7).unwrap(), "db-1.test:7");
        assert_eq!([name("::1", 7).unwrap(), name("[::1]", 7).unwrap()], ["[::1]:7"; 2]);
        for (host, port) in [("?", 0), ("a", 0), ("a", 65536), ("", 7), ("a,b", 7), ("\x1b[J", 7)] {
            assert_eq!(name(host, port), None, "{host:?} {port}");
        }
    }
}
