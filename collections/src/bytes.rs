//! Compares and copies byte strings that are mostly short. For those, a call to `memcmp` or
//! `memcpy` costs more than two overlapping words do.

use std::ptr;

/// Whether two strings are the same.
#[inline(always)]
pub(crate) fn equal(a: &[u8], b: &[u8]) -> bool {
    let mut words = a.as_chunks::<8>().0.iter().zip(b.as_chunks().0);
    a.len() == b.len() && last_word(a) == last_word(b) && words.all(|(a, b)| a == b)
}

/// Up to eight bytes from the end of a string, as a big-endian number.
#[inline(always)]
pub(crate) fn last_word(bytes: &[u8]) -> u64 {
    if let Some(word) = bytes.last_chunk() {
        u64::from_be_bytes(*word)
    } else if let (Some(head), Some(tail)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u64::from(u32::from_be_bytes(*head)) << (8 * (bytes.len() - 4))
            | u64::from(u32::from_be_bytes(*tail))
    } else if let Some(last) = bytes.len().checked_sub(1) {
        let byte = |index: usize| u64::from(bytes[index]) << (8 * (last - index));
        byte(0) | byte(last / 2) | byte(last)
    } else {
        0
    }
}

/// The first eight bytes of a string as a big-endian number, padded with zeros.
#[inline(always)]
pub(crate) fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => last_word(bytes).unbounded_shl(64 - 8 * bytes.len() as u32),
    }
}

/// Copies a string to `to`, and returns where it ends there.
///
/// # Safety
/// `to` may be written for `from.len()` bytes, none of which `from` holds.
#[inline(always)]
pub(crate) unsafe fn append(from: &[u8], to: *mut u8) -> *mut u8 {
    let (source, len) = (from.as_ptr(), from.len());
    // SAFETY: no arm copies a block wider than `len`, so each block lies within both strings.
    unsafe {
        let both_ends = |width: usize| {
            ptr::copy_nonoverlapping(source, to, width);
            ptr::copy_nonoverlapping(source.add(len - width), to.add(len - width), width);
        };
        match len {
            33.. => ptr::copy_nonoverlapping(source, to, len),
            17.. => both_ends(16),
            8.. => both_ends(8),
            4.. => both_ends(4),
            1.. => [0, len / 2, len - 1].into_iter().for_each(|at| to.add(at).write(from[at])),
            0 => {}
        }
        to.add(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn strings() -> impl Iterator<Item = Vec<u8>> {
        (0..70).map(|len| Vec::from_iter(1..=len))
    }

    #[test]
    fn any_one_byte_makes_strings_differ() {
        for string in strings() {
            assert!(equal(&string, &string.clone()));
            assert!(!equal(&string, &[&[0], &string[..]].concat()));
            for at in 0..string.len() {
                let mut other = string.clone();
                other[at] = 0;
                assert!(!equal(&string, &other), "byte {at} of {}", string.len());
            }
        }
    }

    #[test]
    fn a_word_is_padded_with_zeros() {
        for string in strings() {
            let padded = [&[0; 8], &string[..], &[0; 8]].concat();
            assert_eq!(first_word(&string).to_be_bytes(), padded[8..16]);
            assert_eq!(last_word(&string).to_be_bytes(), padded[string.len()..][..8]);
        }
    }

    #[test]
    fn a_copy_writes_its_own_bytes_and_no_others() {
        for string in strings() {
            let mut room = vec![0; string.len() + 2];
            let start = room[1..].as_mut_ptr();
            // SAFETY: there is room for the string and one byte more.
            assert_eq!(unsafe { append(&string, start) }.addr() - start.addr(), string.len());
            assert_eq!(room, [&[0], &string[..], &[0]].concat());
        }
    }
}
