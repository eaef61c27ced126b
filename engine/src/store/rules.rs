//! What a cluster has agreed about expiry and eviction. It is stored in the log and in snapshots, so
//! that it holds whichever member leads.

use super::cache::budget::{Budget, Evict};
use crate::value::codec::{put_number, take_number};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RemovalRules {
    /// Every key with an earlier expiry time has expired for good, whether or not it has been removed.
    pub horizon: u64,
    /// The budget that follows from the voters' flags, once all of them have been heard.
    pub from_flags: Option<Budget>,
    /// What `CONFIG SET` has put in place of that budget's limit, and of its policy.
    pub limit: Option<u64>,
    pub evict: Option<Evict>,
}

impl RemovalRules {
    /// Each optional field is its number plus one, or 0.
    pub(crate) fn encode(self) -> Vec<u8> {
        let RemovalRules { horizon, from_flags, limit, evict } = self;
        let mut out = Vec::new();
        put_number(horizon, &mut out);
        let flags = (from_flags.map(|flags| flags.limit), from_flags.map(|flags| flags.evict));
        for (limit, evict) in [flags, (limit, evict)] {
            put_number(limit.map_or(0, |limit| limit.min(Budget::NO_LIMIT) + 1), &mut out);
            put_number(evict.map_or(0, |evict| evict as u64 + 1), &mut out);
        }
        out
    }

    pub(crate) fn decode(mut input: &[u8]) -> Option<RemovalRules> {
        let horizon = take_number(&mut input)?;
        let mut take_budget = || {
            let limit = take_number(&mut input)?.checked_sub(1);
            match take_number(&mut input)?.checked_sub(1) {
                Some(number) => Some((limit, Some(Evict::numbered(number)?))),
                None => Some((limit, None)),
            }
        };
        let (flags, (limit, evict)) = (take_budget()?, take_budget()?);
        let from_flags = flags.0.zip(flags.1).map(|(limit, evict)| Budget { limit, evict });
        input.is_empty().then_some(RemovalRules { horizon, from_flags, limit, evict })
    }
}
