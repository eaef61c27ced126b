//! What several fuzz targets share.

use std::time::Duration;

use skipkv_engine::{Budget, KeyOrder, Keyspace, Settings};

/// An empty keyspace on the default backend. It starts a thread, so a target makes it only once.
pub fn keyspace(order: KeyOrder, databases: usize) -> Keyspace {
    Keyspace::new(Settings {
        backend: skipkv_collections::BACKENDS.last().unwrap(),
        order: Some(order),
        databases,
        workers: 0,
        threshold: 1,
        budget: Budget::UNLIMITED,
        history_bytes: 4096,
        history_age: Duration::MAX,
    })
}
