//! Builds the library that is preloaded into a cluster's members.

use std::env;
use std::path::Path;

const SOURCE: &str = "src/cluster/preload.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let library = Path::new(&env::var_os("OUT_DIR").unwrap()).join("libtestkit_preload.so");
    let mut compiler = cc::Build::new().get_compiler().to_command();
    compiler.args(["-shared", "-fPIC", SOURCE, "-ldl", "-o"]).arg(library);
    let status = compiler.status().expect("a C compiler");
    assert!(status.success(), "{SOURCE} does not compile");
}
