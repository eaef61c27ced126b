//! The skipkv client.
