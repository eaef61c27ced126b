//! A large value as a tree of chunks, so that writing to part of it costs only that part.
//!
//! A clone shares the whole tree. A write changes a chunk in place if no clone has it, and otherwise
//! copies that chunk and the path to it. So whoever holds a clone never sees a later write.

use std::array;
use std::sync::Arc;

use crate::block::Compaction;
use crate::entry::{Entry, HEADER};

/// With its header, a full chunk takes 4 KiB.
const CHUNK: usize = 4096 - HEADER;
const FAN_OUT: usize = 16;

/// What a tree and a branch take, with the two counts of an `Arc` and the allocator's rounding.
const TREE_BYTES: usize = (size_of::<RopeTree>() + 16).next_multiple_of(16);
const BRANCH_BYTES: usize = (FAN_OUT * size_of::<RopeNode>() + 16).next_multiple_of(64);

static ZEROS: [u8; CHUNK] = [0; CHUNK];

/// A byte string that is cheap to clone, append to and overwrite in part.
#[derive(Clone)]
pub struct Rope(Arc<RopeTree>);

#[derive(Clone)]
struct RopeTree {
    len: usize,
    /// The bytes that the root has room for: [`CHUNK`] times a power of [`FAN_OUT`].
    span: usize,
    /// The memory that it takes.
    bytes: usize,
    root: RopeNode,
}

/// Whatever has not been written reads as zeros.
#[derive(Clone, Default)]
enum RopeNode {
    #[default]
    Unwritten,
    Chunk(Chunk),
    Branch(Arc<[RopeNode; FAN_OUT]>),
}

/// Shared bytes, kept as the value of an entry with no key.
struct Chunk(Entry);

impl Chunk {
    fn new(parts: &[&[u8]]) -> Chunk {
        Chunk(Entry::from_parts(b"", parts))
    }

    fn bytes(&self) -> &[u8] {
        self.0.view().value()
    }

    fn footprint(&self) -> usize {
        self.0.view().footprint()
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let (end, len) = (offset + bytes.len(), self.bytes().len());
        if len < end || self.0.value_mut().is_none() {
            // Doubling keeps a run of small appends linear.
            let new_len = if len < end { CHUNK.min(2 * end) } else { len };
            *self = Chunk::new(&[self.bytes(), &ZEROS[len..new_len]]);
        }
        self.0.value_mut().expect("it has one owner")[offset..end].copy_from_slice(bytes);
    }
}

impl Clone for Chunk {
    fn clone(&self) -> Chunk {
        self.0.view().try_share().map_or_else(|| Chunk::new(&[self.bytes()]), Chunk)
    }
}

impl Rope {
    pub(super) fn new(bytes: &[u8]) -> Rope {
        let tree = RopeTree { len: 0, span: CHUNK, bytes: TREE_BYTES, root: RopeNode::Unwritten };
        let mut rope = Rope(Arc::new(tree));
        rope.write(0, bytes);
        rope
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len
    }

    /// The memory that it takes. A gap counts in full, as it will once it is saved and loaded.
    #[inline]
    pub(super) fn footprint(&self) -> usize {
        self.0.bytes.max(self.0.len)
    }

    /// Moves up to about `most` bytes of chunks out of sparse pages, and returns how many it moved.
    pub(super) fn compact(&mut self, compaction: &Compaction, most: usize) -> usize {
        Arc::get_mut(&mut self.0).map_or(0, |tree| tree.root.compact(compaction, most))
    }

    /// Overwrites or extends. A gap before `offset` reads as zeros, and takes no memory.
    pub(super) fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        let tree = Arc::make_mut(&mut self.0);
        tree.len = tree.len.max(offset + bytes.len());
        while tree.span < tree.len {
            let children = array::from_fn(|_| std::mem::take(&mut tree.root));
            (tree.root, tree.span) = (RopeNode::Branch(Arc::new(children)), tree.span * FAN_OUT);
            tree.bytes += BRANCH_BYTES;
        }
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(CHUNK - offset % CHUNK));
            tree.bytes += tree.root.write(tree.span, offset, part);
            (offset, bytes) = (offset + part.len(), rest);
        }
    }

    /// Some contiguous bytes from `offset` on. There is at least one, and they may run past the end.
    pub(super) fn bytes_at(&self, mut offset: usize) -> &[u8] {
        let (mut node, mut span) = (&self.0.root, self.0.span);
        while let RopeNode::Branch(children) = node {
            span /= FAN_OUT;
            (node, offset) = (&children[offset / span], offset % span);
        }
        match node {
            RopeNode::Chunk(chunk) if offset < chunk.bytes().len() => &chunk.bytes()[offset..],
            _ => &ZEROS[offset % CHUNK..],
        }
    }
}

impl RopeNode {
    /// Writes bytes that lie within one chunk, and says how much more memory the tree takes.
    fn write(&mut self, span: usize, offset: usize, bytes: &[u8]) -> usize {
        match self {
            RopeNode::Branch(children) => {
                let span = span / FAN_OUT;
                Arc::make_mut(children)[offset / span].write(span, offset % span, bytes)
            }
            RopeNode::Chunk(chunk) => {
                let before = chunk.footprint();
                chunk.write(offset, bytes);
                chunk.footprint() - before
            }
            RopeNode::Unwritten if span == CHUNK => {
                let chunk = Chunk::new(&[&ZEROS[..offset], bytes]);
                let footprint = chunk.footprint();
                *self = RopeNode::Chunk(chunk);
                footprint
            }
            RopeNode::Unwritten => {
                *self = RopeNode::Branch(Arc::default());
                BRANCH_BYTES + self.write(span, offset, bytes)
            }
        }
    }

    /// Chunks that a clone shares stay where they are, since copying them would free nothing.
    fn compact(&mut self, compaction: &Compaction, most: usize) -> usize {
        match self {
            _ if most == 0 => 0,
            RopeNode::Branch(children) => {
                let children = Arc::get_mut(children).into_iter().flatten();
                children
                    .fold(0, |sum, child| sum + child.compact(compaction, most.saturating_sub(sum)))
            }
            RopeNode::Chunk(chunk) if chunk.0.view().should_move(compaction) => {
                *chunk = Chunk::new(&[chunk.bytes()]);
                chunk.footprint()
            }
            _ => 0,
        }
    }
}
