//! How two members meet.
//!
//! 1. The dialer sends `skipkvRF`, the protocol's version, its id and a nonce.
//! 2. The listener sends a nonce.
//! 3. The dialer introduces itself, with an HMAC of that and both nonces under the password.
//! 4. If that is right, the listener does the same. So a stranger who dials learns nothing.
//!
//! Each then judges the two introductions in the same way, so both can name the cause of a refusal.

use std::io;
use std::sync::Arc;

use ring::hmac;
use skipkv_engine::disk::error::how_to_replace;
use skipkv_engine::disk::raft::codec::{Codec, struct_codec};
use skipkv_engine::disk::raft::{HighWater, Identity, RaftLog};
use subtle::ConstantTimeEq;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::witness::{Testimony, Witness};
use super::{Connection, malformed};
use crate::config::{Address, Password};

const MAGIC: &[u8; 8] = b"skipkvRF";
const VERSION: u32 = 2;

type Nonce = [u8; 32];
type Proof = [u8; 32];

/// Where a member's clients connect.
#[derive(Clone, Debug, PartialEq)]
pub struct Contact {
    pub client: Address,
    pub sentinel_port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Introduction {
    pub member: u64,
    pub incarnation: u64,
    pub group: u64,
    pub founders: Option<u64>,
    pub cluster: Option<u128>,
    /// The id that it expects the other side to have, and that member's incarnation if it knows it.
    pub other: u64,
    pub other_incarnation: Option<u64>,
    pub testimony: Testimony,
    pub has_numeric_order: bool,
    pub databases: u16,
    pub contact: Contact,
}

impl Codec for Address {
    fn put(&self, out: &mut Vec<u8>) {
        self.to_string().put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        String::take(input)?.parse().ok()
    }
}

struct_codec!(Contact { client, sentinel_port });
struct_codec!(Introduction {
    member,
    incarnation,
    group,
    founders,
    cluster,
    other,
    other_incarnation,
    testimony,
    has_numeric_order,
    databases,
    contact,
});

/// Why two members may not work together. It is the cause inside an [`io::Error`].
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("the two members do not have the same password")]
    Password,
    #[error("it speaks version {0} of the members' protocol, and this member version {VERSION}")]
    Version(u32),
    #[error("it speaks TLS, and this member has no --tls-cert")]
    Tls,
    #[error(
        "its certificate is not trusted ({0}); give all members one --tls-key, or a --cluster-ca \
         that covers them all"
    )]
    Certificate(String),
    #[error("member {found} is at the address of member {wanted}")]
    Address { wanted: u64, found: u64 },
    #[error("both have the --member-id {0}")]
    Twin(u64),
    #[error("member {0} belongs to another cluster")]
    Cluster(u64),
    #[error("member {0} belongs to another cluster, which was formed with a different --cluster")]
    Founders(u64),
    #[error("member {0} has another --key-order")]
    KeyOrder(u64),
    #[error("member {0} has another number of --databases")]
    Databases(u64),
    #[error("member {0} has lost its data; {remedy}", remedy = how_to_replace(*.0))]
    LostData(u64),
    #[error(
        "member {0} runs on an older copy of its directory, and lacks writes or votes that the \
         other members count on; {remedy}",
        remedy = how_to_replace(*.0)
    )]
    OlderCopy(u64),
    #[error(
        "the history of member {member} differs from the majority's by entry {index}, as happens \
         after an older copy of some member's directory has voted. `skipkv-server check DIRECTORY \
         --salvage NEW_DIRECTORY` keeps the writes that only it has; then {}",
        how_to_replace(*member)
    )]
    Diverged { member: u64, index: u64 },
    #[error(
        "the two members' histories differ by entry {0}, as happens after an older copy of some \
         member's directory has voted; one will stop as soon as the other is part of a majority"
    )]
    Forked(u64),
}

impl Refusal {
    pub fn of(error: &io::Error) -> Option<&Refusal> {
        error.get_ref()?.downcast_ref()
    }
}

/// What a member shows of itself.
pub struct Credentials {
    pub log: RaftLog,
    pub witness: Witness,
    pub password: Option<Arc<Password>>,
    pub has_numeric_order: bool,
    pub databases: u16,
    pub contact: Contact,
}

fn differ<T: PartialEq>(one: Option<T>, other: Option<T>) -> bool {
    one.zip(other).is_some_and(|(one, other)| one != other)
}

fn judge(own: &Introduction, theirs: &Introduction) -> Result<(), Refusal> {
    let pairs = [(own, theirs), (theirs, own)];
    let is_forgetful = |(one, other): &(&Introduction, &Introduction)| {
        differ(one.other_incarnation, Some(other.incarnation))
    };
    if own.member == theirs.member {
        Err(Refusal::Twin(own.member))
    } else if let Some((one, other)) =
        pairs.into_iter().find(|(one, other)| one.other != other.member)
    {
        Err(Refusal::Address { wanted: one.other, found: other.member })
    } else if own.group != theirs.group || differ(own.cluster, theirs.cluster) {
        Err(Refusal::Cluster(theirs.member))
    } else if let Some((_, forgetful)) = pairs.into_iter().find(is_forgetful) {
        Err(Refusal::LostData(forgetful.member))
    } else if differ(own.founders, theirs.founders) {
        Err(Refusal::Founders(theirs.member))
    } else if own.has_numeric_order != theirs.has_numeric_order {
        Err(Refusal::KeyOrder(theirs.member))
    } else if own.databases != theirs.databases {
        Err(Refusal::Databases(theirs.member))
    } else {
        judge_logs(own, theirs)
    }
}

/// A fork comes first. Marks from its other side say nothing of a member that a majority now counts on.
fn judge_logs(own: &Introduction, theirs: &Introduction) -> Result<(), Refusal> {
    let fork = own.testimony.outline.fork_from(&theirs.testimony.outline);
    // A side that has never heard of a voter which knows it went its own way before that one joined.
    // Its leader counts for nothing, since it was elected by voters that have been superseded.
    for (one, other) in [(own, theirs), (theirs, own)] {
        if let Some(index) = fork
            && one.other_incarnation.is_none()
            && other.other_incarnation.is_some()
            && other.testimony.is_voter
        {
            return Err(Refusal::Diverged { member: one.member, index });
        }
    }
    for (one, witness) in [(own, &theirs.testimony), (theirs, &own.testimony)] {
        let Introduction { member, ref testimony, .. } = *one;
        match fork {
            Some(index) if witness.has_leader && !testimony.has_leader => {
                return Err(Refusal::Diverged { member, index });
            }
            None if testimony.high_water < witness.other_high_water => {
                return Err(Refusal::OlderCopy(member));
            }
            _ => {}
        }
    }
    fork.map_or(Ok(()), |index| Err(Refusal::Forked(index)))
}

impl Credentials {
    fn introduce(&self, other: u64, other_high_water: HighWater) -> Introduction {
        let testimony = self.witness.testify(&self.log, other_high_water);
        self.log.with_identity(|identity| Introduction {
            member: identity.member,
            incarnation: identity.incarnation,
            group: identity.group,
            founders: identity.founders,
            cluster: identity.cluster,
            other,
            other_incarnation: identity.incarnations.get(&other).copied(),
            testimony,
            has_numeric_order: self.has_numeric_order,
            databases: self.databases,
            contact: self.contact.clone(),
        })
    }

    /// `nonces` starts with the prover's, so a proof cannot be sent back to its maker.
    fn prove(&self, on: &Connection, nonces: [Nonce; 2], introduction: &Introduction) -> Proof {
        let secret = self.password.as_ref().map(|password| password.digest());
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref().map_or(&[], AsRef::as_ref));
        let signed =
            [&nonces.concat()[..], &on.binding.to_bytes(), &introduction.to_bytes()].concat();
        hmac::sign(&key, &signed).as_ref().try_into().expect("SHA-256 gives 32 bytes")
    }

    fn is_proved(
        &self,
        on: &Connection,
        nonces: [Nonce; 2],
        claim: &(Introduction, Proof),
    ) -> bool {
        self.prove(on, nonces, &claim.0).ct_eq(&claim.1).into()
    }

    /// Opens a connection to the member `other`.
    pub async fn greet(&self, connection: &mut Connection, other: u64) -> io::Result<Introduction> {
        let member = self.log.with_identity(|own| own.member);
        let nonce: Nonce = rand::random();
        let hello = [&MAGIC[..], &VERSION.to_le_bytes(), &member.to_le_bytes(), &nonce].concat();
        connection.socket.write_all(&hello).await?;
        connection.socket.flush().await?;
        let their_nonce: Nonce = connection.receive().await?;
        let own = self.introduce(other, self.witness.high_water_of(&self.log, other));
        let proof = self.prove(connection, [nonce, their_nonce], &own);
        connection.send(&(own.clone(), proof)).await?;
        let claim: Option<(Introduction, Proof)> = connection.receive().await?;
        let claim = claim.filter(|claim| self.is_proved(connection, [their_nonce, nonce], claim));
        let (theirs, _) = claim.ok_or_else(|| io::Error::other(Refusal::Password))?;
        self.admit(connection, &own, theirs).await
    }

    /// Takes a connection from another member.
    pub async fn answer(&self, connection: &mut Connection) -> io::Result<Introduction> {
        const TLS_HANDSHAKE: [u8; 2] = [0x16, 3];
        let (mut magic, mut their_nonce) = ([0; 8], Nonce::default());
        connection.socket.read_exact(&mut magic).await?;
        if magic.starts_with(&TLS_HANDSHAKE) {
            return Err(io::Error::other(Refusal::Tls));
        } else if &magic != MAGIC {
            return Err(malformed());
        }
        let version = connection.socket.read_u32_le().await?;
        if version != VERSION {
            return Err(io::Error::other(Refusal::Version(version)));
        }
        let member = connection.socket.read_u64_le().await?;
        connection.socket.read_exact(&mut their_nonce).await?;
        let nonce: Nonce = rand::random();
        let their_high_water = self.witness.high_water_of(&self.log, member);
        connection.send(&nonce).await?;
        let claim: (Introduction, Proof) = connection.receive().await?;
        if !self.is_proved(connection, [their_nonce, nonce], &claim) {
            connection.send(&None::<Proof>).await?;
            return Err(io::Error::other(Refusal::Password));
        } else if claim.0.member != member {
            return Err(malformed());
        }
        let own = self.introduce(member, their_high_water);
        let proof = self.prove(connection, [nonce, their_nonce], &own);
        connection.send(&Some((own.clone(), proof))).await?;
        self.admit(connection, &own, claim.0).await
    }

    /// The other's incarnation is on disk before anything that it says can count.
    async fn admit(
        &self,
        connection: &mut Connection,
        own: &Introduction,
        theirs: Introduction,
    ) -> io::Result<Introduction> {
        let verdict = judge(own, &theirs);
        if verdict == Err(Refusal::OlderCopy(own.member)) {
            // The witness may be down at this member's next start.
            self.log.note_high_water(own.member, theirs.testimony.other_high_water);
        }
        verdict.map_err(io::Error::other)?;
        // Founders that are still waiting only call the roll, and have nothing to lose.
        if own.other_incarnation.is_none() && own.founders.or(theirs.founders).is_some() {
            let Introduction { member, incarnation, .. } = theirs;
            let note = move |identity: &mut Identity| {
                identity.incarnations.entry(member).or_insert(incarnation);
            };
            self.log.change_identity(note).await?;
        }
        connection.longest = u32::MAX;
        Ok(theirs)
    }
}
