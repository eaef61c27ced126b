//! Making sure that a list of addresses names one cluster. With two, each write would go to whichever
//! leader had answered first.

use crate::address::Address;
use crate::{Error, Reply, Result};

/// What a server is part of.
#[derive(PartialEq)]
pub(super) enum Affiliation {
    NoCluster,
    Cluster(String),
}

impl Affiliation {
    /// From a reply to `INFO replication`. A member that has yet to join a cluster gives `None`.
    pub(super) fn of(info: &Reply) -> Option<Self> {
        let Reply::Bytes(info) = info else { return None };
        let info = str::from_utf8(info).ok()?;
        match info.lines().find_map(|line| line.strip_prefix("cluster_id:")) {
            None => Some(Self::NoCluster),
            Some("") => None,
            Some(id) => Some(Self::Cluster(id.into())),
        }
    }
}

/// What the servers have said during one search.
pub(super) struct Affiliations {
    first: Option<(Address, Affiliation)>,
    unheard: Vec<Address>,
}

impl Affiliations {
    pub(super) fn expecting(unheard: Vec<Address>) -> Self {
        Self { first: None, unheard }
    }

    /// Whether each expected address has answered or failed.
    pub(super) fn is_complete(&self) -> bool {
        self.unheard.is_empty()
    }

    pub(super) fn note(&mut self, address: &Address, said: Option<Affiliation>) -> Result<()> {
        self.unheard.retain(|other| other != address);
        match (&self.first, said) {
            (Some((other, known)), Some(said)) if said != *known => {
                return Err(Error::Invalid(format!(
                    "{other} and {address} belong to different clusters; give the members of one, \
                     which have the same cluster_id in INFO replication"
                )));
            }
            (None, Some(said)) => self.first = Some((address.clone(), said)),
            _ => {}
        }
        Ok(())
    }
}
