//! The cluster's limit on memory and its eviction policy. They are in the log, so every leader evicts by
//! the same ones, whatever its own flags are.
//!
//! A member with a smaller limit is not refused, since the flags could then not be changed one member at
//! a time. It may also win an election, since it may be the only one that can. It then hands over.

use std::sync::Arc;
use std::time::Duration;

use skipkv_engine::{Budget, Evict, RemovalRules};
use tokio::time::sleep;

use super::flag_budgets::VotersFlags;
use super::peers::within;
use super::wire::{BudgetChange, Request, Response};
use super::{Member, NO_MAJORITY, Wanted};
use crate::config::size_text;

const TICK: Duration = Duration::from_millis(100);
/// A leader that has just handed over in order to stop is gone after this long.
const STEPPING_ASIDE_DELAY: Duration = Duration::from_secs(1);
const DEPOSED: &str = "UNCERTAIN leadership was lost during the change; repeat it";

impl Member {
    fn flags_of(&self, id: u64) -> Option<Budget> {
        let flags = &self.machine.flag_budgets;
        if id == self.id { Some(flags.own) } else { flags.heard_from(id) }
    }

    fn voters_flags(&self, without: Option<u64>) -> VotersFlags {
        let voters =
            Vec::from_iter(self.membership().voter_ids().filter(|&id| Some(id) != without));
        let heard = voters.iter().filter_map(|&id| self.flags_of(id)).collect();
        VotersFlags { heard, voters: voters.len() }
    }

    pub(super) fn knows_budget(&self) -> bool {
        self.machine.keyspace.rules().from_flags.is_some() || self.voters_flags(None).has_majority()
    }

    /// The budget by the voters' flags, and the one that is in force.
    fn budgets(&self) -> (Budget, Budget) {
        self.budgets_by(self.machine.keyspace.rules())
    }

    fn budgets_by(&self, rules: RemovalRules) -> (Budget, Budget) {
        let RemovalRules { from_flags, limit, evict, .. } = rules;
        let from_flags = from_flags.or_else(|| self.voters_flags(None).mildest());
        let from_flags = from_flags.unwrap_or(self.machine.flag_budgets.own);
        let (limit, evict) = (limit.unwrap_or(from_flags.limit), evict.unwrap_or(from_flags.evict));
        (from_flags, Budget { limit, evict })
    }

    /// Gives the keyspace the budget that is in force.
    pub(super) fn apply_budget(&self) {
        let (keyspace, (_, budget)) = (&self.machine.keyspace, self.budgets());
        if keyspace.budget() != budget {
            // Another thread may have changed the rules meanwhile.
            keyspace.change_budget(|_| self.budgets().1);
        }
    }

    pub(super) async fn keep_budget(&self) {
        let own = self.machine.flag_budgets.own;
        let mut logged = own;
        loop {
            self.revise_budget();
            self.apply_budget();
            let (_, budget) = self.budgets();
            if std::mem::replace(&mut logged, budget) != budget {
                let (budget, flags) = (describe(budget), describe(own));
                if logged == own {
                    tracing::info!("the cluster has {budget}, as this member's flags do");
                } else {
                    tracing::warn!("the cluster has {budget}, in place of this member's {flags}");
                }
            }
            sleep(TICK).await;
        }
    }

    /// On the leader, records what follows from the voters' flags.
    fn revise_budget(&self) {
        let role = self.enter();
        if role.tenure().is_none() {
            return;
        }
        let flags = self.voters_flags(None);
        self.machine.keyspace.change_rules(|rules| {
            let set_before = (rules.limit, rules.evict);
            flags.revise_rules(rules);
            if (rules.limit, rules.evict) != set_before {
                tracing::warn!(
                    "the voters' flags have changed, and take the place of a CONFIG SET"
                );
            }
        });
    }

    /// Fails if keys would be evicted by the budget that the voters' flags give without this member.
    pub(super) fn check_budget_without(&self, id: u64) -> Result<(), String> {
        let (keyspace, (_, before)) = (&self.machine.keyspace, self.budgets());
        let mut rules = keyspace.rules();
        self.voters_flags(Some(id)).revise_rules(&mut rules);
        let (_, after) = self.budgets_by(rules);
        if after == before || !after.evicts() || keyspace.data_bytes() <= after.limit {
            return Ok(());
        }
        Err(format!(
            "ERR without member {id} the cluster would have {}, and would evict keys; add its \
             replacement first, or lower the limit with CONFIG SET",
            describe(after)
        ))
    }

    /// `CONFIG SET`, on any member.
    pub fn set_budget(
        self: &Arc<Self>,
        change: BudgetChange,
    ) -> impl Future<Output = Result<(), String>> + use<> {
        self.on_own_thread(async move |member| {
            member.prepare(Wanted::Leader).await?;
            let Some(leader) = member.leader().and_then(|id| member.peers.get(id)) else {
                return member.commit_budget(change).await;
            };
            let (peers, timing) = (&member.peers, &member.peers.timing);
            let mut connection = peers.take_connection(&leader).await.map_err(|_| NO_MAJORITY)?;
            let answer = peers.exchange(&mut connection, Request::SetBudget(change));
            match within(timing.commit_time() + timing.answer_time(), answer).await {
                Ok(Response::BudgetSet(None)) => {}
                Ok(Response::BudgetSet(Some(error))) => return Err(error),
                _ => return Err(DEPOSED.into()),
            }
            // The change has been made even if this member cannot catch up with it now.
            let _ = member.prepare(Wanted::Latest).await;
            member.apply_budget();
            Ok(())
        })
    }

    pub(super) async fn commit_budget(&self, change: BudgetChange) -> Result<(), String> {
        let role = self.enter();
        let tenure = role.tenure().cloned().ok_or(NO_MAJORITY)?;
        self.propose_budget(change);
        let revision = self.machine.keyspace.pipeline().last_revision();
        drop(role);
        if self.settle(&tenure, revision, true).await { Ok(()) } else { Err(DEPOSED.into()) }
    }

    /// Changes the budget without waiting for the commit. The caller must be running in a tenure.
    pub fn propose_budget(&self, BudgetChange { limit, evict }: BudgetChange) {
        self.machine.keyspace.change_rules(|rules| {
            rules.limit = limit.or(rules.limit);
            rules.evict = evict.or(rules.evict);
        });
        self.apply_budget();
    }

    /// False for a member whose `--max-memory` is below both the cluster's limit and the others' flags.
    pub(super) fn has_room_to_lead(&self, id: u64) -> bool {
        let (from_flags, in_force) = self.budgets();
        self.flags_of(id).is_none_or(|flags| flags.limit >= from_flags.limit.min(in_force.limit))
    }

    /// Hands over whenever it leads without the room for that, and a voter with room is up.
    pub(super) async fn keep_stepping_aside(self: &Arc<Self>) {
        let must_step_aside = || self.machine.roles.is_leading() && !self.has_room_to_lead(self.id);
        loop {
            let was_due = must_step_aside();
            sleep(STEPPING_ASIDE_DELAY).await;
            if !(was_due && must_step_aside()) {
                continue;
            }
            let able = self.view().members.into_iter().filter(|member| {
                let has_room =
                    self.flags_of(member.id).is_some() && self.has_room_to_lead(member.id);
                member.is_voter && member.is_reachable && has_room
            });
            let Some(successor) = able.max_by_key(|member| member.applied) else { continue };
            tracing::info!("handing over to member {}, whose --max-memory is larger", successor.id);
            if self.choose_leader(successor.id).await.is_err() {
                // Each try may hold up the clients for a moment.
                sleep(10 * STEPPING_ASIDE_DELAY).await;
            }
        }
    }
}

fn describe(budget: Budget) -> String {
    let evict = match budget.evict {
        Evict::None => "none",
        Evict::All => "all",
        Evict::Expiring => "expiring",
    };
    match budget.max_memory() {
        Some(limit) => format!("--max-memory {} --evict {evict}", size_text(limit as usize)),
        None => "no limit on memory".into(),
    }
}
