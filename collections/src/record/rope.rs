//! A large value as a tree of chunks, so that writing to part of it costs only that part.
//!
//! A clone shares the whole tree. A write changes a chunk in place if no clone has it, and otherwise
//! copies that chunk and the path to it. So whoever holds a clone never sees a later write.

use std::array;
use std::sync::Arc;

/// With the two counts of its `Arc`, a full chunk takes 4 KiB.
const CHUNK: usize = 4096 - 16;
const FAN_OUT: usize = 16;

static ZEROS: [u8; CHUNK] = [0; CHUNK];

/// A byte string that is cheap to clone, append to and overwrite in part.
#[derive(Clone)]
pub struct Rope(Arc<Tree>);

#[derive(Clone)]
struct Tree {
    len: usize,
    /// The bytes that the root has room for: [`CHUNK`] times a power of [`FAN_OUT`].
    span: usize,
    root: Node,
}

/// Whatever has not been written reads as zeros.
#[derive(Clone, Default)]
enum Node {
    #[default]
    Unwritten,
    Chunk(Arc<[u8]>),
    Branch(Arc<[Node; FAN_OUT]>),
}

impl Rope {
    pub(super) fn new(bytes: &[u8]) -> Rope {
        let mut rope = Rope(Arc::new(Tree { len: 0, span: CHUNK, root: Node::Unwritten }));
        rope.write(0, bytes);
        rope
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len
    }

    /// Overwrites or extends. A gap before `offset` reads as zeros, and takes no memory.
    pub(super) fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        let tree = Arc::make_mut(&mut self.0);
        tree.len = tree.len.max(offset + bytes.len());
        while tree.span < tree.len {
            let children = array::from_fn(|_| std::mem::take(&mut tree.root));
            (tree.root, tree.span) = (Node::Branch(Arc::new(children)), tree.span * FAN_OUT);
        }
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(CHUNK - offset % CHUNK));
            tree.root.write(tree.span, offset, part);
            (offset, bytes) = (offset + part.len(), rest);
        }
    }

    /// At least one byte from `offset` on. It may run past the end.
    pub(super) fn bytes_at(&self, mut offset: usize) -> &[u8] {
        let (mut node, mut span) = (&self.0.root, self.0.span);
        while let Node::Branch(children) = node {
            span /= FAN_OUT;
            (node, offset) = (&children[offset / span], offset % span);
        }
        match node {
            Node::Chunk(chunk) if offset < chunk.len() => &chunk[offset..],
            _ => &ZEROS[offset % CHUNK..],
        }
    }
}

impl Node {
    /// Writes bytes that lie within one chunk.
    fn write(&mut self, span: usize, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        match self {
            Node::Branch(children) => {
                let span = span / FAN_OUT;
                Arc::make_mut(children)[offset / span].write(span, offset % span, bytes);
            }
            Node::Chunk(chunk) => {
                if chunk.len() < end {
                    // Doubling keeps a run of small appends linear.
                    let mut longer = Arc::<[u8]>::from(&ZEROS[..CHUNK.min(2 * end)]);
                    Arc::make_mut(&mut longer)[..chunk.len()].copy_from_slice(chunk);
                    *chunk = longer;
                }
                Arc::make_mut(chunk)[offset..end].copy_from_slice(bytes);
            }
            Node::Unwritten if span == CHUNK && offset == 0 => *self = Node::Chunk(bytes.into()),
            Node::Unwritten => {
                *self = match span {
                    CHUNK => Node::Chunk(Arc::default()),
                    _ => Node::Branch(Arc::default()),
                };
                self.write(span, offset, bytes);
            }
        }
    }
}
