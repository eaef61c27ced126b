//! The collector is one for the whole process, so this test has a process to itself.

use std::thread;

use skipkv_collections::{BACKENDS, pin, reclaim};

#[test]
fn reclaim_knows_of_the_garbage_of_a_thread_that_has_exited() {
    for backend in BACKENDS {
        let (map, reader) = (backend.create(), pin());
        map.add(b"key", b"value", &reader);
        assert!(!reclaim(), "{}: there is no garbage yet", backend.name);

        let remove = || assert!(map.remove(b"key", &pin()).is_some());
        thread::scope(|scope| scope.spawn(remove).join()).expect("the thread ends");
        assert!(reclaim(), "{}: the garbage waits for the reader", backend.name);

        drop(reader);
        assert!((0..10).any(|_| !reclaim()), "{}: the garbage is freed", backend.name);
    }
}
