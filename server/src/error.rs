//! Why a server did not start.

/// Why a server did not start, in one line that says what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(pub(crate) String);

impl StartError {
    /// Puts clap's paragraphs on one line.
    pub(crate) fn from_usage(error: &clap::Error) -> StartError {
        let text = error.render().to_string();
        let cause = text.split("\nUsage:").flat_map(|text| text.split("\nFor more")).next();
        let cause = cause.unwrap_or_default().trim().trim_start_matches("error: ");
        let lines: Vec<_> = cause.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        StartError(format!("{}; see --help", lines.join(" ").replace(char::is_control, " ")))
    }
}
