//! The flags of redis-cli that this program lacks, and what to use instead.

const PASSWORD: &str = "a password on the command line can be seen by other users; give \
    --password-file FILE, or set SKIPKV_PASSWORD";

pub fn advice(flag: &str) -> Option<&'static str> {
    Some(match flag {
        "-a" | "--pass" | "--password" | "--askpass" => PASSWORD,
        "--pipe" | "--pipe-timeout" => {
            "`skipkv-cli < FILE` pipelines a file with a command on each line; for a file in RESP, \
             use `redis-cli -p PORT --pipe`"
        }
        "--csv" => "use --json for a reply, or `skipkv-cli export --format csv` for the data",
        "--quoted-json" => "use --json",
        "-d" | "-D" => "use --json to tell the elements of a reply apart",
        "-X" => "-x reads the last argument from standard input",
        "--quoted-input" => "a command on standard input may have quotes and escapes",
        "--quoted-pattern" => "use --pattern",
        "-3" => "send `hello 3` first, at the prompt or in a script",
        "-t" => "use --timeout SECONDS",
        "-v" => "use --version",
        "-c" | "--cluster" => {
            "skipkv-cli follows no redirections of Redis Cluster; for a skipkv cluster, give its members to --addr with commas between them"
        }
        "--insecure" => "the server is always verified; give its certificate with --cacert FILE",
        "--cacertdir" => "put the certificates in one file, and give it with --cacert FILE",
        "--sni" => "the name that is sent and verified is the host in the server's address",
        "--cert" | "--key" => "skipkv takes a password, and no client certificate",
        "--rdb" => "`skipkv-cli export` copies the data, and `skipkv-cli save` takes a snapshot",
        "--bigkeys"
        | "--memkeys"
        | "--memkeys-samples"
        | "--latency"
        | "--latency-history"
        | "--latency-dist"
        | "--intrinsic-latency" => {
            "use redis-cli for this, which works with skipkv: `redis-cli -p 7379`"
        }
        "--hotkeys" => "skipkv does not report how often each key is used",
        "--lru-test" => "loadgen puts load on a server",
        "--ldb" | "--ldb-sync-mode" => "skipkv has no Lua debugger",
        _ => return None,
    })
}
