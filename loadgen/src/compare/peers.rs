//! What the servers that skipkv is compared with are called.

use anyhow::{Context, Result};

use crate::store::Connection;

#[derive(PartialEq, Eq)]
pub struct Peer {
    product: &'static str,
    version: String,
}

impl Peer {
    pub fn identify(connection: &mut Connection) -> Result<Peer> {
        let mut info = connection.info()?;
        // Valkey also gives a redis_version, that of the Redis it descends from.
        if let Some(version) = info.remove("valkey_version") {
            return Ok(Peer { product: "Valkey", version });
        }
        let version = info.remove("redis_version").context("Redis did not give its version")?;
        Ok(Peer { product: "Redis", version })
    }

    /// The product and version, and its place among the peers if another has both the same.
    fn full_name(&self, index: usize, peers: &[Peer]) -> String {
        let twins = peers.iter().filter(|&other| other == self).count() > 1;
        let place = if twins { format!(" #{}", index + 1) } else { String::new() };
        format!("{} {}{place}", self.product, self.version)
    }
}

/// The shortest names that tell the peers apart.
pub fn names(peers: &[Peer]) -> Vec<String> {
    let name = |(index, peer): (usize, &Peer)| match peers
        .iter()
        .filter(|other| other.product == peer.product)
        .count()
    {
        1 => peer.product.into(),
        _ => peer.full_name(index, peers),
    };
    peers.iter().enumerate().map(name).collect()
}

/// All of them with their versions, for a sentence.
pub fn list(peers: &[Peer]) -> String {
    let names: Vec<_> =
        peers.iter().enumerate().map(|(at, peer)| peer.full_name(at, peers)).collect();
    match &names[..] {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => names.concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_a_version_or_a_place_only_where_it_needs_one() {
        let peers =
            [("Valkey", "9.1.0"), ("Redis", "8.8.0"), ("Redis", "7.0.1"), ("Redis", "8.8.0")]
                .map(|(product, version)| Peer { product, version: version.into() });
        assert_eq!(names(&peers[..2]), ["Valkey", "Redis"]);
        assert_eq!(names(&peers), ["Valkey", "Redis 8.8.0 #2", "Redis 7.0.1", "Redis 8.8.0 #4"]);
        assert_eq!(list(&peers[..1]), "Valkey 9.1.0");
        assert_eq!(list(&peers[..3]), "Valkey 9.1.0, Redis 8.8.0 and Redis 7.0.1");
    }
}
