//! The members' `--max-memory` and `--evict`, and the one budget that follows from them.
//!
//! A smaller limit or another policy can remove keys for good, so it takes all the voters to choose one.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use skipkv_engine::{Budget, Evict, RemovalRules};

use super::wire::BudgetChange;

pub struct FlagBudgets {
    pub own: Budget,
    /// What each other member had when it was last heard.
    heard: Mutex<BTreeMap<u64, Budget>>,
}

/// The flags of the voters that have been heard.
pub struct VotersFlags {
    pub heard: Vec<Budget>,
    pub voters: usize,
}

impl FlagBudgets {
    pub fn new(own: Budget) -> FlagBudgets {
        FlagBudgets { own, heard: Mutex::default() }
    }

    pub fn to_report(&self) -> BudgetChange {
        BudgetChange {
            limit: Some(self.own.limit.min(Budget::NO_LIMIT)),
            evict: Some(self.own.evict),
        }
    }

    pub fn hear(&self, id: u64, flags: BudgetChange) {
        if let BudgetChange { limit: Some(limit), evict: Some(evict) } = flags {
            self.heard.lock().insert(id, Budget { limit, evict });
        }
    }

    pub fn heard_from(&self, id: u64) -> Option<Budget> {
        self.heard.lock().get(&id).copied()
    }
}

impl VotersFlags {
    pub fn is_complete(&self) -> bool {
        self.heard.len() == self.voters
    }

    pub fn has_majority(&self) -> bool {
        2 * self.heard.len() > self.voters
    }

    /// A cluster's first budget: the largest limit, and the policy that evicts least.
    pub fn mildest(&self) -> Option<Budget> {
        let is_used = |evict: &Evict| self.heard.iter().any(|flags| flags.evict == *evict);
        let evict = [Evict::None, Evict::Expiring, Evict::All].into_iter().find(is_used)?;
        Some(Budget { limit: self.heard.iter().map(|flags| flags.limit).max()?, evict })
    }

    /// Records the budget that follows from these flags. A change of it ends a `CONFIG SET`, except that
    /// a rise of the flags never lowers the limit.
    pub fn revise_rules(&self, rules: &mut RemovalRules) {
        let Some(old) = rules.from_flags else {
            rules.from_flags = self.mildest().filter(|_| self.is_complete());
            return;
        };
        let new = self.revise(old);
        let stays = |&set: &u64| new.limit == old.limit || (old.limit..set).contains(&new.limit);
        rules.from_flags = Some(new);
        rules.limit = rules.limit.filter(stays);
        rules.evict = rules.evict.filter(|_| new.evict == old.evict);
    }

    /// The limit rises to one that a majority has, and falls to one that no voter is above. The policy
    /// changes once all have the same.
    fn revise(&self, mut budget: Budget) -> Budget {
        let mut limits = Vec::from_iter(self.heard.iter().map(|flags| flags.limit));
        limits.sort_unstable_by(|a, b| b.cmp(a));
        budget.limit = limits.get(self.voters / 2).map_or(budget.limit, |&of| budget.limit.max(of));
        if let Some(mildest) = self.mildest().filter(|_| self.is_complete()) {
            budget.limit = budget.limit.min(mildest.limit);
            if self.heard.iter().all(|flags| flags.evict == mildest.evict) {
                budget.evict = mildest.evict;
            }
        }
        budget
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_majority_raises_the_limit_and_only_all_voters_lower_it() {
        let cache = |limit| Budget { limit, evict: Evict::All };
        let revised = |limit, heard: &[u64]| {
            let heard = heard.iter().copied().map(cache).collect();
            VotersFlags { heard, voters: 3 }.revise(cache(limit)).limit
        };
        assert_eq!(revised(500, &[20, 20, 500]), 500);
        assert_eq!(revised(500, &[20, 20]), 500);
        assert_eq!(revised(500, &[20, 20, 30]), 30);
        assert_eq!(revised(20, &[20, 20, 500]), 20);
        assert_eq!(revised(20, &[20, 400, 500]), 400);
        assert_eq!(revised(20, &[500]), 20);
    }

    #[test]
    fn a_rise_of_the_flags_ends_only_a_smaller_limit_that_was_set() {
        let cache = |limit| Budget { limit, evict: Evict::All };
        let left_of = |set, flags| {
            let (from_flags, limit) = (Some(cache(100)), Some(set));
            let mut rules = RemovalRules { from_flags, limit, ..RemovalRules::default() };
            VotersFlags { heard: vec![cache(flags); 3], voters: 3 }.revise_rules(&mut rules);
            rules.limit
        };
        assert_eq!(
            [100, 400, 900, 50].map(|flags| left_of(800, flags)),
            [Some(800), Some(800), None, None]
        );
        assert_eq!([100, 400].map(|flags| left_of(20, flags)), [Some(20), None]);
    }

    #[test]
    fn one_voter_cannot_turn_eviction_on() {
        let budget = |evict| Budget { limit: 500, evict };
        let flags = |heard: &[Evict]| VotersFlags {
            heard: heard.iter().copied().map(budget).collect(),
            voters: 3,
        };
        let (none, all) = (Evict::None, Evict::All);
        assert_eq!(flags(&[all, none, all]).mildest(), Some(budget(none)));
        assert_eq!(flags(&[all, none, all]).revise(budget(none)), budget(none));
        assert_eq!(flags(&[all, all]).revise(budget(none)), budget(none));
        assert_eq!(flags(&[all, all, all]).revise(budget(none)), budget(all));
    }
}
