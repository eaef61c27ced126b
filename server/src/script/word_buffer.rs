//! A buffer for short words that both Rust and `lua/word_buffer.c` can see: a script's keys and
//! arguments, the words of a `redis.call`, and a reply of one word.
//!
//! mlua makes a reference for each string that it passes, which costs more than a copy does. The C
//! has the buffer's address. Every field is a [`Cell`], so it may write there while Rust holds the
//! buffer, and both run on the machine's one thread.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use mlua::{Function, LightUserData};

const MOST_WORDS: usize = 64;
const MOST_BYTES: usize = 16 << 10;

/// What the one word of a command's reply is. The C sets the field to 0 before each call.
#[derive(Clone, Copy)]
pub(super) enum BufferedReply {
    Bulk = 1,
    Status = 2,
}

#[repr(C)]
pub(super) struct WordBuffer {
    count: Cell<usize>,
    reply: Cell<usize>,
    /// Word `i` lies between `bounds[i]` and `bounds[i + 1]`. The first bound is always 0.
    bounds: [Cell<usize>; MOST_WORDS + 1],
    bytes: [Cell<u8>; MOST_BYTES],
}

impl WordBuffer {
    pub fn new() -> Rc<WordBuffer> {
        Rc::new(WordBuffer {
            count: Cell::new(0),
            reply: Cell::new(0),
            bounds: [const { Cell::new(0) }; _],
            bytes: [const { Cell::new(0) }; _],
        })
    }

    /// Gives the buffer to the C function of this name. The caller keeps it while scripts can run.
    pub fn share(self: &Rc<Self>, use_word_buffer: &Function) -> mlua::Result<()> {
        let address = LightUserData(Rc::as_ptr(self).cast_mut().cast());
        use_word_buffer.call((address, size_of::<WordBuffer>()))
    }

    /// Puts these words in the buffer, and says whether they all fit.
    #[inline]
    pub fn write<'w>(&self, words: impl IntoIterator<Item = &'w [u8]>) -> bool {
        let (mut count, mut end) = (0, 0);
        for word in words {
            count += 1;
            let place = self.bytes.get(end..end + word.len());
            let (Some(place), Some(bound)) = (place, self.bounds.get(count)) else { return false };
            place.iter().zip(word).for_each(|(cell, &byte)| cell.set(byte));
            end += word.len();
            bound.set(end);
        }
        self.count.set(count);
        true
    }

    /// Leaves a reply for the C to make a Lua value of, and says whether it fits.
    #[inline]
    pub fn write_reply(&self, kind: BufferedReply, word: &[u8]) -> bool {
        let fits = self.write([word]);
        if fits {
            self.reply.set(kind as usize);
        }
        fits
    }

    /// Copies the words out to vectors that are empty.
    #[inline]
    pub fn read(&self, bytes: &mut Vec<u8>, places: &mut Vec<Range<usize>>) {
        let count = self.count.get();
        bytes.extend(self.bytes[..self.bounds[count].get()].iter().map(Cell::get));
        places.extend(self.bounds[..=count].windows(2).map(|pair| pair[0].get()..pair[1].get()));
    }
}
