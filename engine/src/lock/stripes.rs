//! The locks on single keys, in a table that is striped by the key's hash.
//!
//! A stripe lists its *claims*, and has a latch and a version. The latch also orders the writes to a
//! key with their places in the journal. The version lets a reader do without the latch, as in a
//! seqlock. Keys with the same 64-bit hash count as one key.

use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use smallvec::SmallVec;

use super::sync::{AtomicU64, KeyHasher, Latch, LatchGuard, STRIPES, fence};
use crate::key::Db;

// A version holds the number of changes, above these two bits.
const WRITING: u64 = 1;
const CLAIMED: u64 = 2;
const ONE_CHANGE: u64 = 4;

pub struct Stripes {
    hasher: KeyHasher,
    stripes: Box<[Stripe]>,
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    /// It changes only under the latch, and has `CLAIMED` just while there are claims.
    version: AtomicU64,
    claims: Latch<KeyClaims>,
}

type KeyClaims = SmallVec<[KeyClaim; 1]>;

struct KeyClaim {
    hash: u64,
    owner: Owner,
}

/// Names a lock, and the slot where it can be found.
#[derive(Clone, Copy, PartialEq)]
pub struct Owner {
    pub slot: usize,
    pub lock_id: usize,
}

/// While it is held, no claim is made in its stripe and no other operation on one key writes there.
pub struct Latched<'a> {
    stripe: &'a Stripe,
    /// The version to leave behind, after a write.
    next_version: Option<u64>,
    claims: LatchGuard<'a, KeyClaims>,
}

impl Default for Stripes {
    fn default() -> Stripes {
        let stripes = (0..STRIPES).map(|_| Stripe::default()).collect();
        Stripes { hasher: Default::default(), stripes }
    }
}

impl Stripes {
    #[inline(always)]
    pub fn hash(&self, db: Db, key: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        hasher.write_u16(db);
        hasher.finish()
    }

    #[inline(always)]
    fn stripe(&self, hash: u64) -> &Stripe {
        &self.stripes[hash as usize % STRIPES]
    }

    /// A number that grows with each write and claim in a key's stripe, or `None` during one.
    #[inline(always)]
    pub fn version(&self, hash: u64) -> Option<u64> {
        let version = self.stripe(hash).version.load(Acquire);
        (version & (WRITING | CLAIMED) == 0).then_some(version)
    }

    /// Latches a key's stripe for a read. `None` if the key is claimed.
    #[inline(always)]
    pub fn latch(&self, hash: u64) -> Option<Latched<'_>> {
        let stripe = self.stripe(hash);
        let latched = Latched { stripe, next_version: None, claims: stripe.claims.lock() };
        latched.is_free(hash).then_some(latched)
    }

    /// [`latch`](Self::latch) for a write.
    #[inline(always)]
    pub fn latch_for_write(&self, hash: u64) -> Option<Latched<'_>> {
        self.latch(hash).map(Latched::for_write)
    }

    /// Adds a key's stripe to those that are latched for a write. False if it is busy, or the key is claimed.
    #[inline(always)]
    pub fn latch_also<'a>(&'a self, hash: u64, held: &mut SmallVec<[Latched<'a>; 2]>) -> bool {
        let stripe = self.stripe(hash);
        if let Some(latched) = held.iter().find(|latched| std::ptr::eq(latched.stripe, stripe)) {
            return latched.is_free(hash);
        }
        let Some(claims) = stripe.claims.try_lock() else { return false };
        let latched = Latched { stripe, next_version: None, claims };
        let is_free = latched.is_free(hash);
        if is_free {
            held.push(latched.for_write());
        }
        is_free
    }

    /// Claims a key, and says whether the claim is new. `meet` is shown each earlier owner first, and
    /// calls the claim off by saying false. An owner that has the key already meets nobody.
    #[inline]
    pub fn claim(&self, hash: u64, owner: Owner, meet: impl FnMut(Owner) -> bool) -> bool {
        let stripe = self.stripe(hash);
        let mut claims = stripe.claims.lock();
        if !claims.is_empty() {
            let owners = || claims.iter().filter(|claim| claim.hash == hash).map(|c| c.owner);
            if owners().any(|other| other == owner) || !owners().all(meet) {
                return false;
            }
        }
        claims.push(KeyClaim { hash, owner });
        stripe.version.store(stripe.version.load(Relaxed) | CLAIMED, Relaxed);
        fence(Release);
        true
    }

    #[inline]
    pub fn unclaim(&self, hash: u64, owner: Owner) {
        let stripe = self.stripe(hash);
        let mut claims = stripe.claims.lock();
        let place = claims.iter().position(|claim| claim.hash == hash && claim.owner == owner);
        claims.swap_remove(place.expect("only its owner takes a claim back"));
        if claims.is_empty() {
            let version = stripe.version.load(Relaxed);
            stripe.version.store((version & !CLAIMED) + ONE_CHANGE, Release);
        }
    }

    /// Shows `pick` the owners of a key, until it picks something.
    pub fn find_owner<T>(&self, hash: u64, pick: impl FnMut(Owner) -> Option<T>) -> Option<T> {
        let stripe = self.stripe(hash);
        if stripe.version.load(Acquire) & CLAIMED == 0 {
            return None;
        }
        let claims = stripe.claims.lock();
        claims.iter().filter(|claim| claim.hash == hash).map(|claim| claim.owner).find_map(pick)
    }
}

impl Latched<'_> {
    #[inline(always)]
    fn is_free(&self, hash: u64) -> bool {
        self.claims.iter().all(|claim| claim.hash != hash)
    }

    #[inline(always)]
    fn for_write(mut self) -> Self {
        let version = self.stripe.version.load(Relaxed);
        self.stripe.version.store(version | WRITING, Relaxed);
        // Whoever sees the write also sees that the version has changed.
        fence(Release);
        self.next_version = Some(version + ONE_CHANGE);
        self
    }
}

impl Drop for Latched<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(version) = self.next_version {
            self.stripe.version.store(version, Release);
        }
    }
}
