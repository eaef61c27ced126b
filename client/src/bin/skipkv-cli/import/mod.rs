//! `import`, with an account of every row.
//!
//! - `file`: opening and reading a file; `loader`: its records to their databases.
//! - `live`: keys from a running server instead.
//! - `batch`: the writes of both; `tally`: what became of them.

mod batch;
mod file;
mod live;
mod loader;
mod tally;

use skipkv_client::Options;

use crate::args::import::ImportArgs;
use crate::failure::Failure;
use crate::output::Output;

pub async fn run(options: &Options, args: ImportArgs, output: &mut Output) -> Result<(), Failure> {
    match &args.live.from {
        Some(url) => live::run(url, options, &args, output).await,
        None => file::run(options, &args, output).await,
    }
}
