//! Finds a command by its name. Dispatch, scripts, `COMMAND` and `HELP` all look here.
//!
//! Some handlers need the table that they are in, so it is installed when a server starts.

use std::sync::OnceLock;

use super::command::Command;

struct Table {
    commands: &'static [Command],
    /// An open-addressed table of folded names and their places in `commands`. 0 marks a gap.
    slots: [(u128, u8); 256],
}

static TABLE: OnceLock<Table> = OnceLock::new();

pub fn install(commands: &'static [Command]) {
    TABLE.get_or_init(|| {
        let mut slots = [(0, 0); 256];
        assert!(commands.len() < slots.len(), "a search ends at a gap");
        for (index, command) in (0..).zip(commands) {
            let name = fold(command.name.as_bytes(), command.name.len());
            let mut slot = first_slot(name);
            while slots[usize::from(slot)].0 != 0 {
                slot = slot.wrapping_add(1);
            }
            slots[usize::from(slot)] = (name, index);
        }
        Table { commands, slots }
    });
}

/// Every command, in the order that `HELP` lists them.
pub fn all() -> &'static [Command] {
    TABLE.get().map_or(&[], |table| table.commands)
}

/// A command and its place in [`all`], by its name in any case.
#[inline]
pub fn find(name: &[u8]) -> Option<(&'static Command, u8)> {
    find_at_start(name, name.len())
}

/// [`find`] for a name in the first `len` bytes of `input`. It is quicker if more bytes follow.
#[inline]
pub fn find_at_start(input: &[u8], len: usize) -> Option<(&'static Command, u8)> {
    if len > size_of::<u128>() {
        return None;
    }
    let Table { commands, slots } = TABLE.get()?;
    let name = fold(input, len);
    let mut slot = first_slot(name);
    loop {
        match slots[usize::from(slot)] {
            (0, _) => return None,
            (found, index) if found == name => return Some((&commands[usize::from(index)], index)),
            _ => slot = slot.wrapping_add(1),
        }
    }
}

/// Only a letter's two cases fold to that letter. The underscore, which no client spells as DEL, is
/// the one other byte in a name.
#[inline(always)]
fn fold(input: &[u8], len: usize) -> u128 {
    // One load, where a loop over the name would mispredict its length.
    let bytes = input.first_chunk().map_or_else(|| padded(input), |&all| u128::from_le_bytes(all));
    let name_alone = !u128::MAX.unbounded_shl(8 * len as u32);
    (bytes | u128::from_le_bytes([0x20; 16])) & name_alone
}

#[inline(never)]
fn padded(short: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    bytes[..short.len()].copy_from_slice(short);
    u128::from_le_bytes(bytes)
}

#[inline]
fn first_slot(name: u128) -> u8 {
    ((name as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
}
