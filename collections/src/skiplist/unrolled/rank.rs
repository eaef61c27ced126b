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
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Ranker {
    /// From the slowest to the fastest.
    pub fn available() -> impl Iterator<Item = Ranker> {
        #[cfg(target_arch = "x86_64")]
        use std::is_x86_feature_detected as has;
        let kinds = [
            (Kind::Portable, true),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx2, has!("avx2")),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx512, has!("avx512f") && has!("avx512vl") && has!("popcnt")),
        ];
        kinds.into_iter().filter_map(|(kind, present)| present.then_some(Ranker(kind)))
    }

    pub fn fastest() -> Ranker {
        Ranker::available().last().unwrap_or(Ranker(Kind::Portable))
    }

    /// How many of the sorted fragments are below `bound`. At most `CAP`, even during a change.
    #[inline(always)]
    pub fn rank<const CAP: usize>(self, fragments: &[AtomicI64; CAP], bound: i64) -> usize {
        const { assert!(CAP % 8 == 4, "half a cache line of fragments, then whole ones") };
        match self.0 {
            Kind::Portable => fragments.partition_point(|fragment| fragment.load(Relaxed) < bound),
            // SAFETY: `available` makes this kind only on a processor with these features.
            #[cfg(target_arch = "x86_64")]
            Kind::Avx2 => unsafe { x86::rank_avx2(fragments, bound) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Kind::Avx512 => unsafe { x86::rank_avx512(fragments, bound) },
        }
    }
}

/// A load intrinsic that raced with a writer would be undefined behaviour. These load in assembly,
/// which behaves as a relaxed atomic load of each lane would; the caller then checks the version.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::asm;
    use std::arch::x86_64::*;
    use std::sync::atomic::AtomicI64;

    #[target_feature(enable = "avx2")]
    #[inline]
    fn load_four(lanes: &[AtomicI64; 4]) -> __m256i {
        let vector;
        // SAFETY: it reads the 32 bytes of `lanes`, which are atomics, and does nothing else.
        unsafe {
            asm!("vmovdqu {}, [{}]", out(ymm_reg) vector, in(reg) lanes,
                options(readonly, nostack, preserves_flags));
        }
        vector
    }

    #[target_feature(enable = "avx512f")]
    #[inline]
    fn load_eight(lanes: &[AtomicI64; 8]) -> __m512i {
        let vector;
        // SAFETY: it reads the 64 bytes of `lanes`, which are atomics, and does nothing else.
        unsafe {
            asm!("vmovdqu64 {}, [{}]", out(zmm_reg) vector, in(reg) lanes,
                options(readonly, nostack, preserves_flags));
        }
        vector
    }

    #[target_feature(enable = "avx2")]
    pub fn rank_avx2<const CAP: usize>(fragments: &[AtomicI64; CAP], bound: i64) -> usize {
        let bound = _mm256_set1_epi64x(bound);
        let mut counts = _mm256_setzero_si256();
        for lanes in fragments.as_chunks().0 {
            // A lane that compares true is minus one.
            counts = _mm256_sub_epi64(counts, _mm256_cmpgt_epi64(bound, load_four(lanes)));
        }
        let halves =
            _mm_add_epi64(_mm256_castsi256_si128(counts), _mm256_extracti128_si256::<1>(counts));
        _mm_cvtsi128_si64(_mm_add_epi64(halves, _mm_unpackhi_epi64(halves, halves))) as usize
    }

    #[target_feature(enable = "avx512f,avx512vl,popcnt")]
    pub fn rank_avx512<const CAP: usize>(fragments: &[AtomicI64; CAP], bound: i64) -> usize {
        let bound = _mm512_set1_epi64(bound);
        let (half_line, lines) = fragments.as_rchunks();
        let mut count = 0;
        for lanes in half_line.as_chunks().0 {
            let bound = _mm512_castsi512_si256(bound);
            count += _mm256_cmpgt_epi64_mask(bound, load_four(lanes)).count_ones();
        }
        for lanes in lines {
            count += _mm512_cmpgt_epi64_mask(bound, load_eight(lanes)).count_ones();
        }
        count as usize
    }
}
