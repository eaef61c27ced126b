//! The tests that every ordered map must pass.

use std::collections::BTreeMap;
use std::ops::{Bound::Unbounded, ControlFlow};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::{BACKENDS, Direction, pin};

#[test]
fn every_backend_agrees_with_a_btree() {
    for backend in BACKENDS {
        let (map, mut model, guard) = (backend.create(), BTreeMap::new(), &pin());
        let mut random = SmallRng::seed_from_u64(1);
        for round in 0..5000u32 {
            let key = random.random_range(0..300).to_string().into_bytes();
            let value = round.to_be_bytes().to_vec();
            let (got, expected) = match random.random_range(0..3) {
                0 => (map.set(&key, &value, guard), model.insert(key, value)),
                1 => (map.remove(&key, guard), model.remove(&key)),
                _ => (map.get(&key, guard), model.get(&key).cloned()),
            };
            assert_eq!(got.map(|entry| entry.value().to_vec()), expected, "{}", backend.name);
        }
        let mut keys = Vec::new();
        map.scan((Unbounded, Unbounded), Direction::Reverse, guard, &mut |entry| {
            keys.push(entry.key());
            ControlFlow::Continue(())
        });
        assert!(keys.into_iter().eq(model.keys().rev()), "{}", backend.name);
    }
}
