//! What the members' digests at one revision say, and the words for that.

use std::collections::{BTreeMap, BTreeSet};

use skipkv_engine::disk::error::how_to_replace;

#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    pub revision: u64,
    /// It lacks the members that have not been heard.
    pub hashes: BTreeMap<u64, u128>,
    pub voters: BTreeSet<u64>,
}

/// Why a member has given no digest.
#[derive(Clone, Copy)]
pub enum Absence {
    Down,
    Behind,
}

impl Comparison {
    /// The members that have each hash.
    fn groups(&self) -> BTreeMap<u128, Vec<u64>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (&id, &hash) in &self.hashes {
            groups.entry(hash).or_default().push(id);
        }
        groups
    }

    /// The members that share a hash with more than half of all the voters.
    fn majority(&self) -> Option<Vec<u64>> {
        let votes = |group: &[u64]| group.iter().filter(|id| self.voters.contains(id)).count();
        self.groups().into_values().find(|group| 2 * votes(group) > self.voters.len())
    }

    /// How many members have the same hash as this one, itself included, and how many have another.
    pub fn tally(&self, id: u64) -> (u64, u64) {
        let own = self.hashes.get(&id);
        let same = self.hashes.values().filter(|&hash| Some(hash) == own).count();
        (same as u64, (self.hashes.len() - same) as u64)
    }

    /// Why a member must stop, if a majority has other data.
    pub fn verdict(&self, id: u64) -> Option<String> {
        let majority = self.majority().filter(|majority| !majority.contains(&id))?;
        self.hashes.contains_key(&id).then(|| {
            format!(
                "the data of member {id} differs from that of {} at revision {}; {}",
                name(&majority),
                self.revision,
                how_to_replace(id)
            )
        })
    }

    /// Who differs, if anyone does.
    pub fn difference(&self) -> Option<String> {
        let (groups, revision) = (self.groups(), self.revision);
        if groups.len() < 2 {
            return None;
        }
        let Some(majority) = self.majority() else {
            let describe = |(hash, ids): (_, &Vec<_>)| format!("{}: {hash:032x}", name(ids));
            return Some(format!(
                "at revision {revision} the digests differ and no majority agrees, so no member \
                 stops ({})",
                Vec::from_iter(groups.iter().map(describe)).join("; ")
            ));
        };
        let others = self.hashes.keys().copied().filter(|id| !majority.contains(id));
        Some(format!(
            "at revision {revision} the data of {} differs from that of the majority, {}; a member \
             that differs stops, and must be replaced",
            name(&Vec::from_iter(others)),
            name(&majority)
        ))
    }

    /// The reply to `MEMBER VERIFY`.
    pub fn reply(&self, absent: &[(u64, Absence)]) -> Result<String, String> {
        let describe = |(id, absence): &(u64, Absence)| match absence {
            Absence::Down => format!("; member {id} is down"),
            Absence::Behind => format!("; member {id} is behind"),
        };
        let unheard = absent.iter().filter(|(id, _)| !self.hashes.contains_key(id));
        let absent = String::from_iter(unheard.map(describe));
        if let Some(difference) = self.difference() {
            return Err(format!("DIVERGED {difference}{absent}"));
        }
        let (hash, ids) = self.groups().pop_first().unwrap_or_default();
        let revision = self.revision;
        if absent.is_empty() {
            Ok(format!("OK revision={revision} digest={hash:032x} members={}", join(&ids, ",")))
        } else {
            let ids = name(&ids);
            Err(format!(
                "INCOMPLETE at revision {revision} the digest of {ids} is {hash:032x}{absent}"
            ))
        }
    }
}

fn join(ids: &[u64], separator: &str) -> String {
    Vec::from_iter(ids.iter().map(u64::to_string)).join(separator)
}

fn name(ids: &[u64]) -> String {
    match ids {
        [others @ .., last] if !others.is_empty() => {
            format!("members {} and {last}", join(others, ", "))
        }
        _ => format!("member {}", join(ids, "")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The members are numbered from 1, and a hash of 0 stands for none.
    fn comparison(voters: u64, hashes: &[u128]) -> Comparison {
        let hashes = (1..).zip(hashes.iter().copied()).filter(|&(_, hash)| hash != 0).collect();
        Comparison { revision: 7, hashes, voters: (1..=voters).collect() }
    }

    #[test]
    fn only_a_majority_of_all_the_voters_stops_a_member() {
        let cases: [(u64, &[u128], &[u64]); 9] = [
            (3, &[1, 1, 1], &[]),
            (3, &[2, 1, 1], &[1]),
            (3, &[1, 2, 0], &[]),
            (3, &[1, 1, 0], &[]),
            (3, &[1, 2, 3], &[]),
            (2, &[1, 2], &[]),
            (5, &[1, 1, 2, 0, 0], &[]),
            (5, &[1, 2, 1, 3, 1], &[2, 4]),
            // Learners have no vote.
            (1, &[1, 2, 2], &[2, 3]),
        ];
        for (voters, hashes, stopped) in cases {
            let comparison = comparison(voters, hashes);
            let stops = (1..=5).filter(|&id| comparison.verdict(id).is_some());
            assert_eq!(Vec::from_iter(stops), stopped, "{hashes:?}");
        }
    }

    #[test]
    fn a_member_without_a_digest_is_not_called_different() {
        let absent = [(4, Absence::Down), (5, Absence::Behind)];
        let reply = comparison(5, &[10, 10, 10]).reply(&absent).unwrap_err();
        assert!(reply.starts_with("INCOMPLETE at revision 7 the digest of members 1, 2 and 3 is"));
        assert!(reply.ends_with("000a; member 4 is down; member 5 is behind"), "{reply}");
    }
}
