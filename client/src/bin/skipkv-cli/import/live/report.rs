//! What became of each key: progress, the summary, and why a copy stops.

use std::collections::BTreeMap;
use std::io;

use indicatif::{ProgressBar, ProgressStyle};
use skipkv_client::{Bytes, Error};

use crate::escape;
use crate::failure::{Failure, say};
use crate::import::tally::{ImportTally, counted, left_out};

/// How many of the keys that were not copied are named.
const NAMED: u64 = 100;
const KEY_EXCERPT: usize = 100;

pub struct CopyReport {
    progress: ProgressBar,
    pub tally: ImportTally,
    /// The database being copied, if there are several.
    pub db: Option<u32>,
    vanished: u64,
    failed: u64,
    other_types: BTreeMap<String, u64>,
}

impl CopyReport {
    /// Progress is drawn only if standard error is a terminal.
    pub fn new(keys: Option<u64>) -> Self {
        let (bar, template) = match keys {
            Some(keys) => {
                (ProgressBar::new(keys), "{wide_bar} {human_pos} of {human_len} keys, {eta} left")
            }
            None => (ProgressBar::no_length(), "{spinner} {human_pos} keys in {elapsed}"),
        };
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let progress = bar.with_style(style);
        progress.tick();
        let (tally, other_types) = Default::default();
        Self { progress, tally, db: None, vanished: 0, failed: 0, other_types }
    }

    /// Takes the outcome of a batch. The copy goes on if each refusal is about its key alone.
    pub fn written(&mut self, writes: Vec<(&Bytes, Option<String>)>) -> Result<(), CopyStop> {
        let mut outcome = Ok(());
        for (key, refusal) in writes {
            match refusal {
                None => self.progress.inc(1),
                Some(refusal) if refusal.starts_with("ERR ") => self.failed(key, &refusal),
                Some(refusal) => {
                    self.failed += 1;
                    outcome = Err(CopyStop::Target(Error::Server(refusal)));
                }
            }
        }
        outcome
    }

    pub fn vanished(&mut self) {
        self.vanished += 1;
        self.progress.inc(1);
    }

    pub fn other_type(&mut self, kind: String) {
        *self.other_types.entry(kind).or_default() += 1;
        self.progress.inc(1);
    }

    pub fn failed(&mut self, key: &[u8], cause: &str) {
        self.failed += 1;
        self.progress.inc(1);
        if self.failed <= NAMED {
            let shown = escape::word(&key[..key.len().min(KEY_EXCERPT)]);
            let more = if key.len() > KEY_EXCERPT { "..." } else { "" };
            let db = self.db.map(|db| format!(" in database {db}")).unwrap_or_default();
            self.progress.suspend(|| say("error", format!("key {shown}{more}{db}: {cause}")));
        }
    }

    /// The source would not give a key. The copy goes on if the reason is about that key alone.
    pub fn unreadable(&mut self, key: &[u8], refusal: String) -> Result<(), CopyStop> {
        let code = refusal.split(' ').next().unwrap_or_default();
        if !["ERR", "NOPERM", "MOVED", "ASK", "TRYAGAIN"].contains(&code)
            || refuses_command(&refusal)
        {
            return Err(CopyStop::Source(Error::Server(refusal)));
        }
        self.failed(key, &format!("the source refused it: {refusal}"));
        Ok(())
    }

    /// Ends the progress bar, and gives the summary.
    pub fn finish(&self, json: bool) -> String {
        self.progress.finish_and_clear();
        let Self { tally, vanished, failed, other_types, .. } = self;
        if json {
            let field =
                |(kind, count): (&String, _)| format!("{}:{count}", escape::json(kind.as_bytes()));
            let types = other_types.iter().map(field).collect::<Vec<_>>().join(",");
            let written = tally.json_fields("key");
            return format!(
                r#"{{{written},"vanished":{vanished},"failed":{failed},"other_types":{{{types}}}}}"#
            );
        }
        let part =
            |(kind, count): (&String, _)| format!("{count} {}", escape::word(kind.as_bytes()));
        let types = other_types.iter().map(part).collect::<Vec<_>>().join(", ");
        tally.text("key")
            + &left_out(other_types.values().sum(), &format!("of other types: {types}"))
            + &left_out(*vanished, "that expired or went from the source meanwhile")
            + &left_out(*failed, "because of errors")
    }

    /// Whether a copy that ran to its end has all that the user asked for.
    pub fn verdict(&self, skip_other_types: bool) -> Result<(), Failure> {
        let mut faults = Vec::new();
        if self.failed > 0 {
            let named = format!(", of which the first {NAMED} are named");
            let named = if self.failed > NAMED { &named } else { "" };
            faults.push(format!("{} could not be copied{named}", counted(self.failed, "key")));
        }
        if !self.other_types.is_empty() && !skip_other_types {
            faults.push("only strings are copied; give --skip-other-types to accept that".into());
        }
        if faults.is_empty() { Ok(()) } else { Err(Failure::Failed(faults.join(", and "))) }
    }
}

/// Why a copy ended early.
pub enum CopyStop {
    Source(Error),
    Target(Error),
}

impl CopyStop {
    pub fn into_failure(self) -> Failure {
        let failure = match self {
            Self::Source(error) => failure_of("source", &error, ""),
            Self::Target(error) => failure_of("target", &error, ""),
        };
        let (Failure::Failed(cause) | Failure::Unusable(cause)) = &failure else { return failure };
        let message = format!(
            "{}. The copy is not complete; the keys counted as imported are in, and it can be run again.",
            cause.trim_end_matches('.')
        );
        match failure {
            Failure::Failed(_) => Failure::Failed(message),
            _ => Failure::Unusable(message),
        }
    }
}

/// Describes a failure of the source before the copy starts. The usual advice would name the
/// target's flags.
pub fn source_failure(error: Error) -> Failure {
    let advice = match &error {
        Error::Server(refusal) if refusal.starts_with("NOAUTH") => {
            " Give --from-password-file, set SKIPKV_FROM_PASSWORD, or put the password in the URL."
        }
        Error::Connect { cause, .. } if cause.to_string().contains("UnknownIssuer") => {
            "; to trust its issuer, give that with --from-cacert"
        }
        Error::Io(cause) if cause.kind() == io::ErrorKind::ConnectionReset => {
            "; if it expects TLS, its URL starts rediss://"
        }
        _ => "",
    };
    failure_of("source", &error, advice)
}

fn failure_of(side: &str, error: &Error, advice: &str) -> Failure {
    let message = format!("{side}: {error}{advice}");
    if matches!(error, Error::Server(_)) {
        Failure::Failed(message)
    } else {
        Failure::Unusable(message)
    }
}

/// Whether the server would refuse the command for any key.
pub fn refuses_command(refusal: &str) -> bool {
    refusal.starts_with("ERR unknown command") || refusal.contains("permissions to run")
}
