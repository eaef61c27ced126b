//! Counts the fragments of a node that are below a given one, with the processor's best means.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// A way to count that this processor has.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ranker(Kind);

#[derive(Clone, Copy, Debug)]
enum Kind {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
}

impl Ranker {
    pub const PORTABLE: Ranker = Ranker(Kind::Portable);

    pub fn fastest() -> Ranker {
        #[cfg(target_arch = "x86_64")]
        if avx2::is_present() {
            return Ranker(Kind::Avx2);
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
            Kind::Portable => portably(work),
            // SAFETY: `fastest` makes this kind only on a processor with the features it needs.
            #[cfg(target_arch = "x86_64")]
            Kind::Avx2 => unsafe { avx2::run(work) },
        }
    }

    /// How many of the sorted fragments are below `bound`. At most `CAP`, even during a change.
    #[inline(always)]
    pub fn rank<const CAP: usize>(self, fragments: &[AtomicI64; CAP], bound: i64) -> usize {
        match self.0 {
            Kind::Portable => fragments.partition_point(|fragment| fragment.load(Relaxed) < bound),
            // SAFETY: as in `specialise`.
            #[cfg(target_arch = "x86_64")]
            Kind::Avx2 => unsafe { avx2::rank(fragments, bound) },
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::asm;
    use std::arch::x86_64::*;
    use std::sync::atomic::AtomicI64;

    use super::{Kind, Ranker};

    pub fn is_present() -> bool {
        is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2")
    }

    #[target_feature(enable = "avx2,bmi2")]
    pub fn run<R>(work: impl FnOnce(Ranker) -> R) -> R {
        work(Ranker(Kind::Avx2))
    }

    #[target_feature(enable = "avx2,bmi2")]
    #[inline]
    pub fn rank<const CAP: usize>(fragments: &[AtomicI64; CAP], bound: i64) -> usize {
        const { assert!(CAP.is_multiple_of(4)) };
        let bound = _mm256_set1_epi64x(bound);
        let mut counts = _mm256_setzero_si256();
        for lanes in fragments.as_chunks().0 {
            counts = _mm256_sub_epi64(counts, below(lanes, bound));
        }
        let halves =
            _mm_add_epi64(_mm256_castsi256_si128(counts), _mm256_extracti128_si256::<1>(counts));
        _mm_cvtsi128_si64(_mm_add_epi64(halves, _mm_unpackhi_epi64(halves, halves))) as usize
    }

    /// Minus one in each lane that is below `bound`, and zero in the others.
    ///
    /// A load intrinsic that raced with a writer would be undefined behaviour. Assembly behaves as
    /// a relaxed atomic load of each lane would, and the caller then checks the node's version.
    #[target_feature(enable = "avx2,bmi2")]
    #[inline]
    fn below(lanes: &[AtomicI64; 4], bound: __m256i) -> __m256i {
        let mask;
        // SAFETY: it reads the 32 bytes of `lanes`, which are atomics, and writes only `mask`.
        unsafe {
            asm!("vpcmpgtq {}, {}, [{}]", lateout(ymm_reg) mask, in(ymm_reg) bound, in(reg) lanes,
                options(readonly, nostack, preserves_flags));
        }
        mask
    }
}
