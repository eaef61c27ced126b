//! What all connections hold and wait for, at about one instant.

use std::sync::Arc;

use crate::client_memory::{Balance, ClientMemory};
use crate::clients::{Client, Clients, Ending};

pub struct Survey {
    /// The connections that hold memory or wait for it, without those that are closing.
    pub holders: Vec<Holder>,
    /// The connections that are closing, which are about to free all that they hold.
    pub closing: Vec<Holder>,
    /// The total. Memory that came or went during the survey is left out.
    pub used: usize,
}

pub struct Holder {
    pub client: Arc<Client>,
    pub balance: Balance,
}

impl Survey {
    pub fn take(memory: &ClientMemory, clients: &Clients) -> Survey {
        let used_before = memory.used();
        let (closing, holders) = (clients.list().into_iter())
            .map(|client| Holder { balance: client.account.balance(), client })
            .filter(|Holder { client, balance }| {
                balance.total() + balance.wanted > 0 || client.is_subscriber()
            })
            .partition(|holder| holder.client.ending() == Some(Ending::Now));
        Survey { holders, closing, used: memory.used().min(used_before) }
    }

    pub fn waiters(&self) -> impl Iterator<Item = &Holder> {
        self.holders.iter().filter(|holder| holder.balance.wanted > 0)
    }

    /// The connection that holds most. Of equals, it is one that waits, or else the exempt one.
    pub fn heaviest(&self) -> Option<&Holder> {
        self.holders.iter().max_by_key(|Holder { balance, .. }| {
            (balance.held(), balance.wanted > 0, balance.is_exempt)
        })
    }
}
