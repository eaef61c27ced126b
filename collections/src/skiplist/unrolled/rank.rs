//! Counts the fragments of a node that are below a given one, with the processor's best means.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// A way to count fragments that this processor supports.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ranker(InstructionSet);

#[derive(Clone, Copy, Debug)]
enum InstructionSet {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
}

impl Ranker {
    pub const PORTABLE: Ranker = Ranker(InstructionSet::Portable);

    pub fn fastest() -> Ranker {
        #[cfg(target_arch = "x86_64")]
        if avx2::is_present() {
            return Ranker(InstructionSet::Avx2);
        }
        Ranker::PORTABLE
    }

    /// Runs a copy of `work` compiled for this ranker, in which [`Self::rank`] is neither a choice
    /// nor a call. That reaches only as far as inlining does, so mark the closure `inline(always)`.
    #[inline(always)]
    pub fn specialise<R>(self, work: impl FnOnce(Ranker) -> R) -> R {
        #[inline(never)]
        fn portably<R>(work: impl FnOnce(Ranker) -> R) -> R {
            work(Ranker::PORTABLE)
        }
        match self.0 {
            InstructionSet::Portable => portably(work),
            // SAFETY: `fastest` makes this kind only on a processor with the features it needs.
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => unsafe { avx2::run(work) },
        }
    }

    /// How many of the sorted fragments are below `bound`. At most `CAP`, even during a change.
    #[inline(always)]
    pub fn rank<const CAP: usize>(self, fragments: &[AtomicI64; CAP], bound: i64) -> usize {
        match self.0 {
            InstructionSet::Portable => {
                fragments.partition_point(|fragment| fragment.load(Relaxed) < bound)
            }
            // SAFETY: as in `specialise`.
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => unsafe { avx2::rank(fragments, bound) },
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::asm;
    use std::arch::x86_64::*;
    use std::sync::atomic::AtomicI64;

    use super::{InstructionSet, Ranker};

    pub fn is_present() -> bool {
        is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
    }

    #[target_feature(enable = "avx2,bmi2,popcnt")]
    pub fn run<R>(work: impl FnOnce(Ranker) -> R) -> R {
        work(Ranker(InstructionSet::Avx2))
    }

    #[target_feature(enable = "avx2,bmi2,popcnt")]
    #[inline]
    pub fn rank<const CAP: usize>(fragments: &[AtomicI64; CAP], bound: i64) -> usize {
        const { assert!(CAP.is_multiple_of(4) && CAP <= 32) };
        let (all, bound) = (&fragments[..], _mm256_set1_epi64x(bound));
        // Each packing halves the lanes' width. It also shuffles them, which a count does not mind.
        let a = _mm256_packs_epi32(below::<0>(all, bound), below::<4>(all, bound));
        let b = _mm256_packs_epi32(below::<8>(all, bound), below::<12>(all, bound));
        let c = _mm256_packs_epi32(below::<16>(all, bound), below::<20>(all, bound));
        let d = _mm256_packs_epi32(below::<24>(all, bound), below::<28>(all, bound));
        let bytes = _mm256_packs_epi16(_mm256_packs_epi32(a, b), _mm256_packs_epi32(c, d));
        _mm256_movemask_epi8(bytes).count_ones() as usize
    }

    /// Of the four fragments from `FIRST` on, minus one for each that is there and below `bound`.
    ///
    /// A load intrinsic that raced with a writer would be undefined behaviour. Assembly behaves as
    /// a relaxed atomic load of each lane would, and the caller then checks the node's version.
    #[target_feature(enable = "avx2,bmi2,popcnt")]
    #[inline]
    fn below<const FIRST: usize>(fragments: &[AtomicI64], bound: __m256i) -> __m256i {
        if fragments.len() < FIRST + 4 {
            return _mm256_setzero_si256();
        }
        let mask;
        // SAFETY: it reads four of `fragments`, which are atomics, and writes only `mask`.
        unsafe {
            asm!("vpcmpgtq {}, {}, [{} + 8 * {}]", lateout(ymm_reg) mask, in(ymm_reg) bound,
                in(reg) fragments.as_ptr(), const FIRST,
                options(readonly, nostack, preserves_flags));
        }
        mask
    }
}
