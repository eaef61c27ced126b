//! Six sorted linked lists, where an operation costs O(n). They are a lesson in synchronisation,
//! best read in this order:
//!
//! | List | What it changes |
//! | --- | --- |
//! | [`coarse`] | one mutex |
//! | [`rwlock`] | readers share the lock |
//! | [`finegrained`] | a lock in each node, taken hand over hand |
//! | [`optimistic`] | search without locks, then lock two nodes and check by walking again |
//! | [`lazy`] | a mark makes that check local, and reads take no lock |
//! | [`lockfree`] | the mark moves into the link, and compare-and-swap replaces the locks |
//!
//! Each has `find`, `get`, `update` and `scan`, in that order. What is not synchronisation is here.

pub(crate) mod coarse;
pub(crate) mod finegrained;
pub(crate) mod lazy;
pub(crate) mod lockfree;
pub(crate) mod optimistic;
pub(crate) mod rwlock;

use parking_lot::MutexGuard;

use crate::node::{Garbage, Key, NewNode, Node, NodeState, Range};
use crate::{Change, Direction, EntryRef, KeyRange, Visit};

/// Where a key belongs: `pred` is below it, and `curr`, the next node, is not.
struct Window<'g, S> {
    pred: Node<'g, S>,
    curr: Option<Node<'g, S>>,
    /// `curr`, if it has the key.
    found: Option<Node<'g, S>>,
}

/// The locks of a window's `pred` and `curr`.
type WindowLocks<'g> = (MutexGuard<'g, ()>, Option<MutexGuard<'g, ()>>);

impl<'g, S: NodeState> Window<'g, S> {
    fn new(pred: Node<'g, S>, curr: Option<Node<'g, S>>, key: Key) -> Self {
        Window { pred, curr, found: curr.filter(|node| node.key() == key) }
    }

    /// Walks to the key's window with no synchronisation at all.
    fn search(head: Node<'g, S>, key: Key) -> Self {
        let (mut pred, mut curr) = (head, head.next(0));
        while let Some(node) = curr.filter(|node| node.key() < key) {
            (pred, curr) = (node, node.next(0));
        }
        Window::new(pred, curr, key)
    }

    fn entry(&self) -> Option<EntryRef<'g>> {
        self.found.and_then(Node::current)
    }

    /// Makes a change. The caller's locks keep the window true and other writers out of it.
    fn apply(&self, change: Change, new_node: impl FnOnce() -> NewNode<S>) -> Garbage<'g, S> {
        match (change, self.found) {
            (Change::Keep, _) | (Change::Remove, None) => Garbage::Nothing,
            (Change::Put(entry), Some(node)) => node.set_entry(entry),
            (Change::Put(entry), None) => {
                let node = new_node().fill(entry);
                node.set_next(0, self.curr);
                self.pred.set_next(0, Some(node));
                Garbage::Nothing
            }
            (Change::Remove, Some(node)) => {
                self.pred.set_next(0, node.next(0));
                Garbage::Node(node)
            }
        }
    }
}

/// Scans a list with no synchronisation at all.
fn walk<'g, S: NodeState>(
    head: Node<'g, S>,
    range: KeyRange<'_>,
    direction: Direction,
    visit: Visit<'_, 'g>,
) {
    let _ = Range::new(range).visit(head.onwards().skip(1), direction, visit);
}
