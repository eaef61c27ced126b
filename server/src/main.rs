//! The `skipkv-server` program.

use mimalloc::MiMalloc;
use skipkv_collections::MapsHugeBlocks;

#[global_allocator]
static ALLOCATOR: MapsHugeBlocks<MiMalloc> = MapsHugeBlocks(MiMalloc);

fn main() -> std::process::ExitCode {
    skipkv_server::run(std::env::args_os())
}
