//! The skipkv server.
