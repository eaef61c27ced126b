//! What a blocking `POP` does with the keys: looking for some that it may take, or joining a line.

use std::ops::ControlFlow::{Break, Continue};
use std::task::Waker;

use skipkv_collections::Direction;

use super::access::{Access, Busy};
use crate::blocking::{Look, MOST_PASSED, Place};
use crate::key::interval::Interval;
use crate::key::order::Key;

impl Access<'_> {
    /// Looks at the first `limit` keys of a locked interval, for a blocking `POP`.
    ///
    /// It may pass those who wait on the same range if that leaves all they want. Otherwise consumers
    /// that outnumber the jobs for a moment would go on taking turns one by one.
    pub fn look_for_keys(
        &mut self,
        interval: &Interval,
        direction: Direction,
        limit: usize,
        place: Option<&Place>,
    ) -> Result<Look, Busy> {
        let (pops, db) = (&self.space.pops, self.db());
        if let Some(place) = place {
            place.begin_look();
        }
        self.read_range(std::slice::from_ref(interval), direction, |walk| {
            let (mut seen, mut wanted, mut claimed) = (0, 1, None);
            walk.for_each(|record| {
                let key = record.key();
                if (seen < limit || claimed.is_some()) && !pops.is_empty() {
                    wanted = wanted.max((seen + 2).min(limit));
                    let claims = pops.claims(db, key, interval, place);
                    if claims > 0 {
                        (wanted, claimed) = (claims.saturating_add(limit), Some(Key::from(key)));
                    }
                }
                seen += 1;
                let is_hopeless = claimed.is_some() && wanted > MOST_PASSED;
                if seen < wanted && !is_hopeless { Continue(()) } else { Break(()) }
            })?;
            Ok(match claimed {
                Some(key) if seen < wanted => Look::Claimed(key[..].into()),
                _ if seen == 0 => Look::Empty,
                _ => Look::Keys,
            })
        })
    }

    /// Goes to the end of an interval's line.
    pub fn join_line(&self, interval: &Interval, limit: usize, waker: Waker) -> Place {
        self.space.pops.join_line(self.db(), interval, limit, waker)
    }
}
