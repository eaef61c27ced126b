//! The rows of every family, as one table.

use super::{
    admin, backup, bits, catalog, changes, client, connection, databases, edit, eval, expiry, info,
    keys, ordered, pubsub, replication, save, scan, settings, strings, transaction,
};
use crate::exec::{Command, table};

/// In the order that `HELP` lists them.
const FAMILIES: &[&[Command]] = &[
    ordered::ROWS,
    changes::ROWS,
    strings::ROWS,
    edit::ROWS,
    bits::ROWS,
    keys::ROWS,
    scan::ROWS,
    databases::ROWS,
    expiry::ROWS,
    transaction::ROWS,
    eval::ROWS,
    pubsub::ROWS,
    connection::ROWS,
    client::ROWS,
    info::ROWS,
    catalog::ROWS,
    settings::ROWS,
    admin::ROWS,
    replication::ROWS,
    backup::ROWS,
    save::ROWS,
];

static COMMANDS: &[Command] = &join::<{ count() }>();

const _: () = assert!(count() < 256, "a command's place in the table is a `u8`");

/// Lets requests find the commands, and gives their names.
pub fn install() -> impl Iterator<Item = &'static str> {
    table::install(COMMANDS);
    COMMANDS.iter().map(|command| command.name)
}

const fn count() -> usize {
    let (mut count, mut families) = (0, FAMILIES);
    while let [rows, rest @ ..] = families {
        (count, families) = (count + rows.len(), rest);
    }
    count
}

const fn join<const N: usize>() -> [Command; N] {
    let (mut all, mut filled, mut families) = ([FAMILIES[0][0]; N], 0, FAMILIES);
    while let [rows, rest @ ..] = families {
        all.split_at_mut(filled).1.split_at_mut(rows.len()).0.copy_from_slice(rows);
        (filled, families) = (filled + rows.len(), rest);
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::exec::RUNS_SCRIPT;
    use crate::exec::table::find;

    #[test]
    fn every_command_is_found_by_its_name_alone() {
        assert_eq!(install().count(), table::all().len());
        for command in COMMANDS {
            assert!(command.name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_'));
            let found = find(command.name.to_uppercase().as_bytes());
            assert_eq!(found.map(|(found, _)| found.name), Some(command.name));
            assert!(find(format!("\0{}", command.name).as_bytes()).is_none());
        }
        assert!(find(b"").is_none());
    }

    /// A key that its row does not declare would be used without its lock.
    #[test]
    fn every_row_declares_the_keys_that_its_usage_requires() {
        let subcommands = COMMANDS.iter().flat_map(|command| command.subcommands);
        for command in COMMANDS.iter().chain(subcommands) {
            let usage = command.usage();
            let required: Vec<_> =
                usage.split(' ').take_while(|word| !word.contains('[')).collect();
            let is_key = |&at: &usize| required[at] == "key" || required[at].ends_with("-key");
            let named: Vec<_> = (0..required.len()).filter(is_key).collect();
            assert_eq!(
                command.keys.positions(required.len()).collect::<Vec<_>>(),
                named,
                "{usage}"
            );
            let has_more = usage.contains(" [key ") && !command.is(RUNS_SCRIPT);
            assert_eq!(command.keys.as_redis_triple()[1] < 0, has_more, "{usage}");
        }
    }
}
