//! Tests on a simulated disk. Those with real processes and folders are in `tests/persistence`.

mod damage;
#[expect(dead_code, reason = "power cuts are not simulated yet")]
mod simulated;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::simulated::{Image, Simulated};
use super::error::Error;
use super::replay::Contents;
use super::{Fsync, effects};
use crate::keyspace::{KeyOrder, Keyspace};

/// Each key's value and deadline.
type Data = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

fn apply(data: &mut Data, payload: &[u8]) {
    for effect in effects::decode(payload) {
        match effect.value {
            Some(value) => data.insert(effect.key.into(), (value.into(), effect.deadline)),
            None => data.remove(effect.key),
        };
    }
}

/// The data that a folder holds.
fn read(image: &Image) -> Result<Data, Error> {
    let (disk, mut data) = (Simulated::holding(image), Data::new());
    Contents::list(&disk)?.replay(&disk, &mut Vec::new(), |payload| {
        apply(&mut data, payload);
        Ok(())
    })?;
    Ok(data)
}
fn open(disk: &Simulated, fsync: Fsync) -> Result<super::Store, Error> {
    super::Store::open_on(
        Arc::new(disk.clone()),
        fsync,
        Default::default(),
        &Arc::new(Keyspace::new(&skipkv_collections::BACKENDS[0], KeyOrder::Bytes, 1, 1)),
    )
}
fn recover(disk: &Simulated) -> Data {
    open(disk, Fsync::Always).unwrap();
    read(&disk.image()).unwrap()
}
