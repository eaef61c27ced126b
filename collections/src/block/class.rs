//! The sizes that blocks come in.
//!
//! They rise by 4 bytes up to 128, by 8 up to 256, and then by an eighth of a power of two, with
//! each widened until its blocks fill a page. From 4 KiB on, each has one block fewer to a page.
//! A request for a multiple of 8 gets a multiple of 8,
//! and one for a power of two gets just that, so blocks are aligned as a `BlockShape` needs.

use super::page::PAGE;

/// Every size is a multiple of this.
pub(super) const GRAIN: usize = 4;
/// Seven such blocks fill a page. Each has room for a key and the longest value that lies in its
/// entry.
const LARGEST: usize = PAGE / 7 / 8 * 8;

pub(super) const CLASSES: usize = {
    let (mut count, mut size) = (0, 0);
    while size < LARGEST {
        (count, size) = (count + 1, size_after(size));
    }
    count
};

const fn size_after(size: usize) -> usize {
    match size {
        ..128 => size + GRAIN,
        128..256 => size + 8,
        4096.. => PAGE / (PAGE / size - 1) / 8 * 8,
        _ => {
            let next = (size + 1).next_multiple_of((size + 1).next_power_of_two() / 16);
            PAGE / (PAGE / next) / 8 * 8
        }
    }
}

static SIZES: [u16; CLASSES] = {
    let (mut sizes, mut class) = ([GRAIN as u16; CLASSES], 1);
    while class < CLASSES {
        sizes[class] = size_after(sizes[class - 1] as usize) as u16;
        class += 1;
    }
    sizes
};

/// The class for each number of grains.
static BY_GRAINS: [u8; LARGEST / GRAIN + 1] = {
    let (mut classes, mut grains, mut class) = ([0; LARGEST / GRAIN + 1], 0, 0);
    while grains < classes.len() {
        class += (grains * GRAIN > SIZES[class] as usize) as usize;
        classes[grains] = class as u8;
        grains += 1;
    }
    classes
};

#[derive(Clone, Copy)]
pub(super) struct Class(u8);

impl Class {
    /// The smallest class with room for `size` bytes, if there is one.
    #[inline(always)]
    pub fn of(size: usize) -> Option<Class> {
        BY_GRAINS.get(size.div_ceil(GRAIN)).copied().map(Class)
    }

    pub fn all() -> impl Iterator<Item = Class> {
        (0..CLASSES as u8).map(Class)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        SIZES[self.index()].into()
    }

    pub fn per_page(self) -> usize {
        PAGE / self.size()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_an_aligned_block_that_is_little_larger() {
        for size in 1..=LARGEST {
            let block = Class::of(size).unwrap().size();
            assert!((size..=size + 3 + size / 5).contains(&block), "{block} for {size}");
            assert!(size % 8 != 0 || block.is_multiple_of(8), "{block} for {size}");
            assert!(size < GRAIN || !size.is_power_of_two() || block == size, "{block} for {size}");
        }
        assert!(Class::of(LARGEST + 1).is_none() && Class::of(usize::MAX).is_none());
    }
}
