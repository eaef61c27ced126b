//! The library and `skipkv-cli`, against servers inside this process. All these tests are one
//! program, since each program costs a link.

mod cli;
mod library;
