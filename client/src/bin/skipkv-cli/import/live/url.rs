//! The source's URL and flags, as the options of a connection.

use std::env;

use skipkv_client::flags::{self, URL_FORM, parse_url};
use skipkv_client::{Options, Tls};

use crate::args::import::LiveArgs;
use crate::failure::Failure;

/// Of the target's options only the time-out carries over.
pub fn options(url: &str, args: &LiveArgs, target: &Options) -> Result<Options, Failure> {
    let usage = |message: &str| Failure::Unusable(message.into());
    let mut url =
        parse_url(url).map_err(|cause| usage(&format!("the URL of --from {cause}; {URL_FORM}")))?;
    let password = match (url.password.take(), &args.from_password_file) {
        (Some(_), Some(_)) => {
            return Err(usage("give the source's password in its URL or in a file, not in both"));
        }
        (Some(password), None) => Some(password),
        (None, Some(file)) => Some(flags::read_password(file)?),
        (None, None) => env::var_os("SKIPKV_FROM_PASSWORD")
            .filter(|set| !set.is_empty())
            .map(|password| password.into_encoded_bytes()),
    };
    let tls = url.tls;
    let options = url.options(password).timeout(flags::timeout(target));
    Ok(match (tls, &args.from_cacert) {
        (true, Some(file)) => options.tls(Tls::ca_file(file)?),
        (true, None) => options.tls(Tls::system_roots()?),
        (false, Some(_)) => return Err(usage("--from-cacert needs a URL that starts rediss://")),
        (false, None) => options,
    })
}
