//! The environment variables of skipkv's programs, and the refusal of those that none of them reads.
//!
//! A mistyped flag is an error. A mistyped variable would start a server with no password, or send
//! a command to the wrong one.

const PREFIX: &str = "SKIPKV_";

/// What the server reads, without the prefix.
#[rustfmt::skip]
pub const SERVER_VARIABLES: &[&str] = &[
    "ADVERTISE", "ALLOW_NO_PASSWORD", "BACKEND", "BIND", "CLUSTER", "CLUSTER_CA", "CLUSTER_NAME",
    "CLUSTER_PORT", "DATABASES", "DATA_DIR", "ELECTION_TIMEOUT", "EVICT", "FSYNC", "HISTORY_AGE",
    "HISTORY_SIZE", "IDLE_TIMEOUT", "JOIN", "KEY_ORDER", "LOG_FORMAT", "LOG_LEVEL", "MAX_ARGUMENTS",
    "MAX_BACKLOG", "MAX_CLIENTS", "MAX_CLIENT_MEMORY", "MAX_KEY_SIZE", "MAX_LINE_SIZE",
    "MAX_MEMORY", "MAX_REPLY_SIZE", "MAX_REQUEST_SIZE", "MAX_VALUE_SIZE", "MEMBER_ID",
    "METRICS_PORT", "NO_IO_URING", "NO_SCRIPTS", "PASSWORD", "PASSWORD_FILE", "PORT",
    "SCRIPT_MEMORY", "SCRIPT_TIMEOUT", "SENTINEL_PORT", "SLOWLOG_MICROS", "STATS_THRESHOLD",
    "THREADS", "TLS_CERT", "TLS_KEY", "UNIX_SOCKET",
];

/// What only skipkv-cli and loadgen read.
const CLIENT_VARIABLES: &[&str] = &["ADDR", "CACERT", "FROM_PASSWORD", "HISTORY"];

/// Names from Redis and its container images that no edit distance would find.
const OTHER_NAMES: [(&[&str], &[&str]); 14] = [
    (&["REQUIREPASS", "PASS", "PASSWD", "PWD", "AUTH", "SECRET"], &["PASSWORD"]),
    (&["DIR", "DATA", "DBFILENAME", "APPENDONLY", "SAVE", "DATADIRECTORY"], &["DATA_DIR"]),
    (&["APPENDFSYNC"], &["FSYNC"]),
    (&["MAXMEMORYPOLICY", "EVICTION"], &["EVICT"]),
    (&["TIMEOUT"], &["IDLE_TIMEOUT"]),
    (&["IOTHREADS"], &["THREADS"]),
    (&["HOST", "ADDRESS"], &["ADDR", "BIND"]),
    (&["URL", "URI", "SERVER"], &["ADDR"]),
    (&["SOCKET"], &["UNIX_SOCKET"]),
    (&["TLSCERTFILE"], &["TLS_CERT"]),
    (&["TLSKEYFILE"], &["TLS_KEY"]),
    (&["LUATIMELIMIT"], &["SCRIPT_TIMEOUT"]),
    (&["SLOWLOGLOGSLOWERTHAN"], &["SLOWLOG_MICROS"]),
    (&["ALLOWEMPTYPASSWORD"], &["ALLOW_NO_PASSWORD"]),
];

/// Fails if the environment has a variable with skipkv's prefix that no program reads. The message
/// names each one and what was probably meant, and never shows a value.
pub fn check_variables() -> Result<(), String> {
    let all = std::env::vars_os();
    let faults =
        all.filter_map(|(name, value)| fault(&name.to_string_lossy(), &value.to_string_lossy()));
    let mut faults = Vec::from_iter(faults);
    faults.sort();
    if faults.is_empty() { Ok(()) } else { Err(faults.join("; ")) }
}

/// Whether a port variable holds a URL, which Kubernetes and Docker's links set for a service named skipkv.
pub fn is_service_address(value: &str) -> bool {
    value.contains("://")
}

fn fault(variable: &str, value: &str) -> Option<String> {
    let upper_case = variable.to_ascii_uppercase().replace('-', "_");
    let name = upper_case.strip_prefix(PREFIX)?;
    let known = || SERVER_VARIABLES.iter().chain(CLIENT_VARIABLES).copied();
    if variable == upper_case && known().any(|known| known == name) || is_for_a_service(name, value)
    {
        return None;
    }
    let letters = name.replace('_', "");
    let distance = |known: &str| strsim::osa_distance(&known.replace('_', ""), &letters);
    let nearest = known().min_by_key(|known| distance(known));
    let nearest = nearest.filter(|known| distance(known) <= letters.len().div_ceil(4).min(3));
    let other = OTHER_NAMES.iter().find(|(others, _)| others.contains(&&*letters));
    let meant = other.map_or(nearest.as_slice(), |(_, meant)| meant);
    let advice = match meant {
        [] => "unset it".into(),
        _ => format!("use {PREFIX}{}", meant.join(&format!(" or {PREFIX}"))),
    };
    Some(format!("skipkv has no variable {}: {advice}", variable.escape_debug()))
}

/// Kubernetes describes each Service in variables that start with its name, which may be `skipkv`
/// or `skipkv-anything`. Docker's links do the same for a container.
fn is_for_a_service(name: &str, value: &str) -> bool {
    let words = Vec::from_iter(name.split('_'));
    let is_port = |word: &str| word.parse::<u16>().is_ok();
    words.windows(2).any(|pair| matches!(pair, ["SERVICE", "HOST" | "PORT"]))
        || words
            .windows(3)
            .any(|three| matches!(three, ["PORT", port, "TCP" | "UDP" | "SCTP"] if is_port(port)))
        || words.ends_with(&["PORT"]) && is_service_address(value)
        || words.ends_with(&["NAME"]) && value.starts_with('/')
        || words[..words.len() - 1].contains(&"ENV")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_variable_is_refused_with_the_real_one() {
        for (typed, advice) in [
            ("SKIPKV_DATADIR", "use SKIPKV_DATA_DIR"),
            ("SKIPKV_REQUIREPASS", "use SKIPKV_PASSWORD"),
            ("SKIPKV_PASWORD", "use SKIPKV_PASSWORD"),
            ("skipkv_password", "use SKIPKV_PASSWORD"),
            ("SKIPKV_DATA-DIR", "use SKIPKV_DATA_DIR"),
            ("SKIPKV_MAXMEMORY", "use SKIPKV_MAX_MEMORY"),
            ("SKIPKV_MAXMEMORY_POLICY", "use SKIPKV_EVICT"),
            ("SKIPKV_METRIC_PORT", "use SKIPKV_METRICS_PORT"),
            ("SKIPKV_HOST", "use SKIPKV_ADDR or SKIPKV_BIND"),
            ("SKIPKV_COLOUR", "unset it"),
            ("SKIPKV_", "unset it"),
        ] {
            let expected = format!("skipkv has no variable {typed}: {advice}");
            assert_eq!(fault(typed, "9379"), Some(expected));
        }
    }

    #[test]
    fn the_variables_of_services_and_of_every_program_pass() {
        for (name, value) in [
            ("SKIPKV_SERVICE_HOST", "10.0.0.1"),
            ("SKIPKV_SERVICE_PORT", "7379"),
            ("SKIPKV_SERVICE_PORT_METRICS", "9379"),
            ("SKIPKV_PORT_7379_TCP", "tcp://10.0.0.1:7379"),
            ("SKIPKV_PORT_7379_TCP_PROTO", "tcp"),
            ("SKIPKV_READ_ONLY_PORT", "tcp://10.0.0.2:7379"),
            ("SKIPKV_0_PORT_7379_TCP_ADDR", "10.0.0.3"),
            ("SKIPKV_NAME", "/web/skipkv"),
            ("SKIPKV_ENV_LANG", "C"),
            ("SKIPKV_ADDR", "db:7379"),
            ("SKIPKV_DATA_DIR", "data"),
            ("SKIPKVX", "1"),
        ] {
            assert_eq!(fault(name, value), None);
        }
    }
}
