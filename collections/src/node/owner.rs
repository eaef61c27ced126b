//! Who owns a node: a [`NewNode`] until it is linked, then its map's [`Head`], then the [`Garbage`].

use std::marker::PhantomData;
use std::mem::{ManuallyDrop, needs_drop};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use super::{Header, Key, Node, NodeState};
use crate::block::{self, BlockShape, WORD};
use crate::{Entry, EntryRef, Guard, bytes};

/// The bytes of a node with `height` links, for a key of at most eight bytes.
pub(crate) const fn node_bytes<S>(height: usize) -> usize {
    size_of::<Header<S>>() + height * size_of::<AtomicPtr<()>>()
}

/// A node that no other thread can see. It has no entry, and its links are null.
pub(crate) struct NewNode<S: NodeState>(NonNull<Header<S>>);

impl<S: NodeState> NewNode<S> {
    #[inline]
    pub fn new(key: Key, height: usize) -> NewNode<S> {
        let header = Header {
            entry: AtomicPtr::default(),
            key_len: u32::try_from(key.len).expect("a key is under 4 GiB"),
            height: u8::try_from(height).expect("a tower is low"),
            state: S::default(),
            key_head: key.head,
        };
        const { assert!(align_of::<Header<S>>() <= WORD && !needs_drop::<S>()) };
        let shape = BlockShape::new(node_bytes::<S>(height) + key.tail.len(), WORD);
        let start = block::allocate(shape).cast::<Header<S>>();
        // SAFETY: the block is unshared, aligned, and holds the header, the tower and the key's tail.
        // The header's size is a multiple of a link's alignment, and a zeroed link is null.
        unsafe {
            start.write(header);
            let tower = start.add(1).cast::<AtomicPtr<()>>();
            tower.write_bytes(0, height);
            let tail = tower.add(height).cast::<u8>().as_ptr();
            bytes::append(key.tail, tail);
        }
        NewNode(start)
    }

    /// Gives the node its entry. The caller must then link it or [`destroy`](Node::destroy) it.
    #[inline]
    pub fn fill<'g>(self, entry: Entry) -> Node<'g, S> {
        let node = Node(ManuallyDrop::new(self).0, PhantomData);
        node.header().entry.store(entry.into_raw(), Relaxed);
        node
    }
}

impl<S: NodeState> Drop for NewNode<S> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the node was never shared.
        unsafe { Node(self.0, PhantomData).free() }
    }
}

/// The node before the first. Its key is never compared, so no key is reserved for it, and a null
/// link stands for the node after the last.
pub(crate) struct Head<S: NodeState>(NewNode<S>);

// SAFETY: a head owns its nodes, whose changing parts are atomics and a `NodeState`, which is `Send`.
unsafe impl<S: NodeState> Send for Head<S> {}
// SAFETY: as above, and a `NodeState` is `Sync`.
unsafe impl<S: NodeState> Sync for Head<S> {}

impl<S: NodeState> Head<S> {
    pub fn new(height: usize) -> Head<S> {
        Head(NewNode::new(Key::new(b""), height))
    }

    /// The head node, where every walk begins. The nodes that it reaches live as long as the map
    /// and the guard.
    #[inline]
    pub fn node<'g>(&'g self, _guard: &'g Guard) -> Node<'g, S> {
        Node(self.0.0, PhantomData)
    }
}

impl<S: NodeState> Default for Head<S> {
    fn default() -> Head<S> {
        Head::new(1)
    }
}

impl<S: NodeState> Drop for Head<S> {
    fn drop(&mut self) {
        let mut next = Node(self.0.0, PhantomData).next(0);
        while let Some(node) = next {
            next = node.next(0);
            // SAFETY: no thread borrows the map, and a node that is still linked was not retired.
            unsafe { node.destroy() };
        }
    }
}

impl<S: NodeState> Node<'_, S> {
    /// Frees the node and its entry now.
    ///
    /// # Safety
    /// Neither was retired, and no thread will use them again.
    pub unsafe fn destroy(self) {
        // SAFETY: by the caller's promise, this is the only owner of both.
        unsafe {
            if let Some(entry) = self.entry() {
                drop(Entry::from_raw(entry.as_raw()));
            }
            self.free();
        }
    }

    /// Frees the node and any entry it still holds, once no thread can be reading them.
    ///
    /// # Safety
    /// It is retired only once, its entry will not change, and no level links it or ever will.
    #[inline]
    pub unsafe fn retire(self, guard: &Guard) {
        // SAFETY: only threads that are pinned now can still reach the node, or its entry.
        unsafe {
            if let Some(entry) = self.entry() {
                guard.retire_entry(entry.as_raw());
            }
            guard.retire_block(self.0.cast(), self.shape());
        }
        #[cfg(test)]
        crate::reclaim::RETIRED.with(|retired| retired.update(|count| count + 1));
    }

    /// # Safety
    /// No thread will use the node again.
    #[inline]
    unsafe fn free(self) {
        // SAFETY: the block has this shape and needs no drop, and the caller is its only owner.
        unsafe { block::free(self.0.cast(), self.shape()) }
    }

    #[inline]
    fn shape(self) -> BlockShape {
        BlockShape::new(node_bytes::<S>(self.height()) + self.key().tail.len(), WORD)
    }
}

/// What an update took out of a map. Retiring may stop to free older garbage, so an update carries
/// this out of its locks first.
#[must_use]
pub(crate) enum Garbage<'g, S> {
    Nothing,
    Entry(EntryRef<'g>),
    Node(Node<'g, S>),
}

impl<S: NodeState> Garbage<'_, S> {
    /// # Safety
    /// This thread is the one that took it out of the map, and it will never be put back.
    #[inline]
    pub unsafe fn retire(self, guard: &Guard) {
        match self {
            Garbage::Nothing => {}
            // SAFETY: no node holds the entry, and only this thread retires it.
            Garbage::Entry(entry) => unsafe { guard.retire_entry(entry.as_raw()) },
            // SAFETY: no level links the node, and only this thread retires it.
            Garbage::Node(node) => unsafe { node.retire(guard) },
        }
    }
}
