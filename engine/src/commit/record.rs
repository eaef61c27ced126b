//! The records that fill a batch or a frame: revisions, a snapshot's keys, checkpoints, and the feed's history.

use crate::key::Db;
use crate::key::order::KeyOrder;
use crate::key::selection::{Cut, Selection};
use crate::store::rules::RemovalRules;
use crate::value::codec::{number_len, put_bytes, put_number, random_number, take, take_number};
use crate::value::effect::Effect;

pub const MALFORMED: &str = "a frame holds a malformed change";
const OUT_OF_ORDER: &str = "its revisions are out of order";

const REVISION: u8 = 1;
const KEYS: u8 = 2;
const CHECKPOINT: u8 = 3;
const HISTORY: u8 = 4;
const PAST: u8 = 5;
const MEMBERS: u8 = 6;
const TIME: u8 = 7;
const FLUSHED: u8 = 8;
const HISTORY_END: u8 = 9;
const DIGEST: u8 = 10;
const RULES: u8 = 11;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Record<'a> {
    /// A number, and the encoded effects of one command or transaction.
    Revision(u64, &'a [u8]),
    /// Encoded effects that belong to no revision: the data that a history goes on from.
    Keys(&'a [u8]),
    Checkpoint(Checkpoint<'a>),
    /// The change feed keeps the revisions after this number. With it go the earlier runs, encoded.
    History(u64, &'a [u8]),
    /// A revision that a snapshot's keys already reflect, and that the feed remembers.
    Past(u64, &'a [u8]),
    /// In a member's snapshot: the last entry that it covers and the membership then, encoded.
    Members(&'a [u8]),
    /// Every revision so far had been made by this time. A snapshot's first is its own instant.
    Time(u64),
    /// The past revisions before this one have empty values in this database, since it flushed that.
    Flushed(u64, Db),
    /// The change feed has forgotten every revision, and keeps none until the next `History`.
    HistoryEnd,
    /// Each member of a cluster takes a digest of its data here, just after this revision.
    Digest(u64),
    /// A cluster goes by these rules from here on.
    Rules(RemovalRules),
}

/// Says whose data follows, and where in its history. It opens a snapshot, a log, and each run of a
/// server within a log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Checkpoint<'a> {
    /// Random, and the same for as long as the data is. It is a cluster's identity too.
    pub history: u128,
    /// Random for each start. A power cut can take back revisions whose numbers are then used
    /// again, and this tells the two apart.
    pub run: u64,
    /// The last revision before this point. A snapshot shows the data as of it.
    pub revision: u64,
    /// The replication group, and the term and index of its last entry. All 0 on a lone server.
    pub group: u64,
    pub term: u64,
    pub index: u64,
    /// The keys that the group holds, which are all of them. They are named in the order that was
    /// chosen for the data.
    pub range: Selection<'a>,
}

impl Checkpoint<'static> {
    /// For a lone server that starts on a history, or on a new one.
    pub fn start(history: Option<u128>, revision: u64, order: KeyOrder) -> Self {
        let (history, run) = (history.unwrap_or_else(rand::random), random_number());
        let range = match order {
            KeyOrder::Numeric => Selection::ALL,
            KeyOrder::Bytes => Selection::Between(order, Cut::Lowest, Cut::Highest),
        };
        Checkpoint { history, run, revision, group: 0, term: 0, index: 0, range }
    }
}

impl Checkpoint<'_> {
    pub fn order(&self) -> KeyOrder {
        if let Selection::Between(order, ..) = self.range { order } else { KeyOrder::Numeric }
    }
}

impl<'a> Record<'a> {
    #[inline(always)]
    pub fn encode(self, out: &mut Vec<u8>) {
        match self {
            Record::Revision(number, effects) => put_numbered(REVISION, number, effects, out),
            Record::History(floor, runs) => put_numbered(HISTORY, floor, runs, out),
            Record::Past(number, effects) => put_numbered(PAST, number, effects, out),
            Record::Time(time) => put_numbered(TIME, time, &[], out),
            Record::Flushed(number, db) => put_numbered(FLUSHED, number, &db.to_le_bytes(), out),
            Record::HistoryEnd => out.extend([HISTORY_END, 0]),
            Record::Digest(revision) => put_numbered(DIGEST, revision, &[], out),
            Record::Rules(rules) => {
                out.push(RULES);
                put_bytes(&rules.encode(), out);
            }
            Record::Keys(effects) => {
                out.push(KEYS);
                put_bytes(effects, out);
            }
            Record::Members(meta) => {
                out.push(MEMBERS);
                put_bytes(meta, out);
            }
            Record::Checkpoint(Checkpoint {
                history,
                run,
                revision,
                group,
                term,
                index,
                range,
            }) => {
                let mut body = history.to_le_bytes().to_vec();
                [run, revision, group, term, index].iter().for_each(|&n| put_number(n, &mut body));
                range.encode(&mut body);
                out.push(CHECKPOINT);
                put_bytes(&body, out);
            }
        }
    }

    /// Encodes a revision as far as its `len` bytes of effects, which the caller adds.
    pub(super) fn encode_revision_head(number: u64, len: usize, out: &mut Vec<u8>) {
        put_numbered_head(REVISION, number, len, out);
    }

    /// The number and the effects of each revision in a payload.
    #[inline]
    pub fn revisions(payload: &'a [u8]) -> impl Iterator<Item = (u64, &'a [u8])> {
        Record::decode(payload).filter_map(|record| match record {
            Record::Revision(number, effects) => Some((number, effects)),
            _ => None,
        })
    }

    /// The next record, if it is well formed. Its effects are not looked at.
    #[inline(always)]
    pub fn take(input: &mut &'a [u8]) -> Option<Record<'a>> {
        let (kind, len) = (*input.split_off_first()?, take_number(input)?);
        let body = &mut take(input, len)?;
        match kind {
            REVISION => Some(Record::Revision(take_number(body)?, body)),
            HISTORY => Some(Record::History(take_number(body)?, body)),
            PAST => Some(Record::Past(take_number(body)?, body)),
            TIME => take_number(body).filter(|_| body.is_empty()).map(Record::Time),
            FLUSHED => {
                let (number, db) = (take_number(body)?, (*body).try_into().ok()?);
                Some(Record::Flushed(number, Db::from_le_bytes(db)))
            }
            HISTORY_END => body.is_empty().then_some(Record::HistoryEnd),
            DIGEST => take_number(body).filter(|_| body.is_empty()).map(Record::Digest),
            RULES => RemovalRules::decode(body).map(Record::Rules),
            KEYS => Some(Record::Keys(body)),
            MEMBERS => Some(Record::Members(body)),
            CHECKPOINT => Some(Record::Checkpoint(Checkpoint {
                history: u128::from_le_bytes(take(body, 16)?.try_into().ok()?),
                run: take_number(body)?,
                revision: take_number(body)?,
                group: take_number(body)?,
                term: take_number(body)?,
                index: take_number(body)?,
                range: Selection::take(body).filter(|_| body.is_empty())?,
            })),
            _ => None,
        }
    }

    /// The records in a payload, up to the first that is malformed.
    pub fn decode(mut payload: &'a [u8]) -> impl Iterator<Item = Record<'a>> {
        std::iter::from_fn(move || Record::take(&mut payload))
    }

    /// The effects that loading it applies.
    pub fn encoded_effects(self) -> &'a [u8] {
        match self {
            Record::Revision(_, effects) | Record::Keys(effects) => effects,
            _ => &[],
        }
    }
}

#[inline(always)]
fn put_numbered(kind: u8, number: u64, rest: &[u8], out: &mut Vec<u8>) {
    put_numbered_head(kind, number, rest.len(), out);
    out.extend_from_slice(rest);
}

#[inline(always)]
fn put_numbered_head(kind: u8, number: u64, rest_len: usize, out: &mut Vec<u8>) {
    out.push(kind);
    put_number((number_len(number) + rest_len) as u64, out);
    put_number(number, out);
}

/// The effects of all the records in a payload.
pub fn effects(payload: &[u8]) -> impl Iterator<Item = Effect<'_>> {
    Record::decode(payload).flat_map(|record| Effect::decode(record.encoded_effects()))
}

pub fn first_time(payload: &[u8]) -> Option<u64> {
    Record::decode(payload).find_map(|record| match record {
        Record::Time(time) => Some(time),
        _ => None,
    })
}

/// How far a history has been read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Position {
    /// Unknown until the first checkpoint.
    pub history: Option<u128>,
    pub revision: u64,
}

impl Position {
    /// Checks a payload and moves past it. Gives the number of its effects, or what is wrong.
    pub fn advance(&mut self, mut payload: &[u8]) -> Result<u64, &'static str> {
        /// With this bound, counting on from any revision cannot overflow.
        const LAST_REVISION: u64 = 1 << 62;
        let (mut next, mut effects) = (*self, 0);
        while !payload.is_empty() {
            let record = Record::take(&mut payload).ok_or(MALFORMED)?;
            effects += Effect::count(record.encoded_effects()).ok_or(MALFORMED)?;
            let (least, revision) = match record {
                Record::Keys(_) | Record::Members(_) | Record::Time(_) | Record::HistoryEnd => {
                    continue;
                }
                Record::Digest(_) | Record::Rules(_) => continue,
                Record::Past(_, past) if Effect::count(past).is_none() => return Err(MALFORMED),
                Record::History(number, _)
                | Record::Past(number, _)
                | Record::Flushed(number, _)
                    if number <= next.revision =>
                {
                    continue;
                }
                Record::History(..) | Record::Past(..) | Record::Flushed(..) => {
                    return Err(OUT_OF_ORDER);
                }
                Record::Revision(number, _) => (next.revision + 1, number),
                Record::Checkpoint(Checkpoint { history, revision, .. }) => {
                    if *next.history.get_or_insert(history) != history {
                        return Err("it belongs to another server's data");
                    }
                    (next.revision, revision)
                }
            };
            if !(least..=LAST_REVISION).contains(&revision) {
                return Err(OUT_OF_ORDER);
            }
            next.revision = revision;
        }
        *self = next;
        Ok(effects)
    }
}
