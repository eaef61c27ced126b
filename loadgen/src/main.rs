//! The skipkv load generator.

fn main() {}
