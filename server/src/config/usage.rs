//! Reads the flags and the environment, and says in one line what is wrong with them.

use std::env;
use std::ffi::{OsStr, OsString};

use clap::builder::Resettable;
use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, CommandFactory, Parser};
use skipkv_protocol::is_service_address;

use super::Config;
use crate::StartError;

/// Settings of Redis's, and what to do here instead.
const REDIS_FLAGS: [(&[&str], &str); 22] = [
    (
        &["requirepass", "password", "user", "aclfile"],
        "use --password-file or SKIPKV_PASSWORD, which keep the password out of `ps`",
    ),
    (&["dir", "dbfilename", "appenddirname", "appendfilename"], "use --data-dir"),
    (
        &["appendonly", "save"],
        "--data-dir turns on the log and snapshots, and they are off without",
    ),
    (&["appendfsync"], "use --fsync, with --data-dir"),
    (&["maxmemory"], "use --max-memory"),
    (&["maxmemory-policy"], "use --evict none, all or expiring, with --max-memory"),
    (&["maxclients"], "use --max-clients"),
    (&["timeout"], "use --idle-timeout"),
    (&["io-threads"], "use --threads"),
    (&["unixsocket", "unixsocketperm"], "use --unix-socket, which is private to its owner"),
    (&["protected-mode"], "use --bind, with --password-file or --allow-no-password"),
    (&["tls-port", "tls-cert-file", "tls-key-file"], "--tls-cert and --tls-key put TLS on --port"),
    (&["loglevel"], "use --log-level"),
    (&["logfile", "syslog-enabled"], "logs go to standard error, which you can redirect"),
    (&["daemonize", "pidfile"], "it stays in the foreground, so use a service manager or `&`"),
    (&["supervised"], "it tells systemd that it is ready whenever NOTIFY_SOCKET is set"),
    (&["slowlog-log-slower-than"], "use --slowlog-micros"),
    (&["lua-time-limit", "busy-reply-threshold"], "use --script-timeout"),
    (&["proto-max-bulk-len"], "use --max-value-size"),
    (&["client-output-buffer-limit"], "use --max-backlog"),
    (&["maxmemory-clients"], "use --max-client-memory"),
    (&["replicaof", "slaveof", "cluster-enabled"], "to replicate, use --member-id and --cluster"),
];

pub fn parse<P: Parser>(
    args: impl IntoIterator<Item = impl Into<OsString> + Clone>,
) -> Result<P, clap::Error> {
    let command = P::command()
        .mut_args(|arg| if is_set_for_a_service(&arg) { arg.env(Resettable::Reset) } else { arg });
    P::from_arg_matches_mut(&mut command.try_get_matches_from(args)?)
}

/// Kubernetes sets `SKIPKV_PORT=tcp://10.0.0.1:7379` in every pod beside a Service named skipkv,
/// and Docker's links do the same.
fn is_set_for_a_service(arg: &Arg) -> bool {
    let is_port = |name: &&OsStr| name.as_encoded_bytes().ends_with(b"_PORT");
    let value = arg.get_env().filter(is_port).and_then(|name| env::var(name).ok());
    value.is_some_and(|value| is_service_address(&value))
}

/// Puts clap's paragraphs on one line, or gives better advice.
pub fn explain(error: &clap::Error) -> StartError {
    let cause = redis_habit(error).unwrap_or_else(|| {
        let text = error.render().to_string();
        let cause = text.split("\nUsage:").flat_map(|text| text.split("\nFor more")).next();
        let cause = cause.unwrap_or_default().trim().trim_start_matches("error: ");
        let lines: Vec<_> = cause.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        lines.join(" ") + &variable_at_fault(error).unwrap_or_default()
    });
    StartError(format!("{}; see --help", cause.replace(char::is_control, " ")))
}

fn redis_habit(error: &clap::Error) -> Option<String> {
    let word = match error.kind() {
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg),
        _ => error.get(ContextKind::InvalidSubcommand),
    };
    let word = word?.to_string();
    if word.ends_with(".conf") {
        return Some(format!(
            "skipkv reads no file such as {word}; give flags or SKIPKV_ variables"
        ));
    }
    let name = word.strip_prefix("--")?;
    let (_, advice) = REDIS_FLAGS.iter().find(|(names, _)| names.contains(&name))?;
    Some(format!("skipkv has no {word}: {advice}"))
}

/// clap names the flag even when the value came from the environment.
fn variable_at_fault(error: &clap::Error) -> Option<String> {
    let flag = error.get(ContextKind::InvalidArg)?.to_string();
    let long = flag.strip_prefix("--")?.split(' ').next()?;
    let command = Config::command();
    let name = command.get_arguments().find(|arg| arg.get_long() == Some(long))?.get_env()?;
    let is_same = env::var(name).ok()? == error.get(ContextKind::InvalidValue)?.to_string();
    is_same.then(|| format!(" (set by {})", name.display()))
}
