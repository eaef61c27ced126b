//! The `skipkv-server` program.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    skipkv_server::run(std::env::args_os())
}
