//! The skipkv wire protocol.
