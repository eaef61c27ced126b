//! Loom's mutex, with its data apart. Once a model has failed, a destructor that called loom would abort all
//! the tests.

use std::ops::{Deref, DerefMut};
use std::thread::panicking;

#[derive(Default)]
pub struct Mutex<T> {
    data: parking_lot::Mutex<T>,
    turn: loom::sync::Mutex<()>,
}

pub struct LatchGuard<'a, T> {
    data: parking_lot::MutexGuard<'a, T>,
    turn: Option<loom::sync::MutexGuard<'a, ()>>,
}

impl<T> Mutex<T> {
    pub fn lock(&self) -> LatchGuard<'_, T> {
        let turn = (!panicking()).then(|| self.turn.lock().unwrap());
        self.guard(turn)
    }

    pub fn try_lock(&self) -> Option<LatchGuard<'_, T>> {
        Some(self.guard(Some(self.turn.try_lock().ok()?)))
    }

    fn guard<'a>(&'a self, turn: Option<loom::sync::MutexGuard<'a, ()>>) -> LatchGuard<'a, T> {
        LatchGuard { data: self.data.try_lock().expect("it is this thread's turn"), turn }
    }
}

impl<T> Deref for LatchGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.data
    }
}

impl<T> DerefMut for LatchGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.data
    }
}

impl<T> Drop for LatchGuard<'_, T> {
    fn drop(&mut self) {
        if panicking() {
            std::mem::forget(self.turn.take());
        }
    }
}
