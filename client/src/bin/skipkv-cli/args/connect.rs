//! The flags that say where and how to connect.

use std::time::Duration;

use skipkv_client::flags::{self, SecurityFlags, ServerFlags};
use skipkv_client::{Error, Options, Result};

use super::seconds::parse_seconds;

#[derive(clap::Args)]
#[group(skip)]
pub struct ConnectArgs {
    #[command(flatten)]
    server: ServerFlags,

    /// The server's host, instead of --addr [default: 127.0.0.1]
    #[arg(long, short = 'h', global = true)]
    host: Option<String>,

    /// The server's port, instead of --addr [default: SKIPKV_PORT or 7379]
    #[arg(long, short = 'p', global = true)]
    port: Option<u16>,

    /// The database [default: the one in the URL, or 0; for export and import, every one]
    #[arg(long, short = 'n', global = true, value_name = "N")]
    pub db: Option<u32>,

    /// Give up when the server is silent for this long [default: 30 to connect, then no limit]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,

    /// The user whose password it is, on a Redis or Valkey with ACL users
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,

    #[command(flatten)]
    security: SecurityFlags,
}

impl ConnectArgs {
    pub fn options(&self) -> Result<Options> {
        let mut options = match self.host_and_port()? {
            Some(addr) => self.security.options(&addr)?,
            None => self.server.options(&self.security)?,
        };
        if let Some(db) = self.db {
            options = options.database(db);
        }
        if let Some(user) = &self.user {
            options = options.user(user);
        }
        Ok(options.timeout(self.timeout))
    }

    fn host_and_port(&self) -> Result<Option<String>> {
        if self.host.is_none() && self.port.is_none() {
            return Ok(None);
        }
        let invalid = |message: &str| Err(Error::Invalid(message.into()));
        if self.server.any_given() {
            return invalid("-h and -p do not go with --addr or --unix-socket");
        }
        let host = self.host.as_deref().unwrap_or("127.0.0.1");
        let colons = host.matches(':').count();
        if colons == 1 || host.contains(['/', '@', ',']) || host.contains("]:") {
            return invalid("-h takes a host alone; give HOST:PORT or a URL with --addr");
        }
        let port = self.port.map_or_else(flags::default_port, Ok)?;
        let is_bare_ipv6 = colons > 1 && !host.starts_with('[');
        Ok(Some(if is_bare_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") }))
    }
}

#[cfg(test)]
mod tests {
    use clap::FromArgMatches;

    #[test]
    fn an_ipv6_host_gets_its_brackets() {
        for host in ["::1", "[::1]"] {
            let words = ["skipkv-cli", "-h", host, "-p", "1"];
            let matches = crate::args::Args::definition().get_matches_from(words);
            let args = super::ConnectArgs::from_arg_matches(&matches).unwrap();
            assert_eq!(args.host_and_port().unwrap().unwrap(), "[::1]:1");
        }
    }
}
