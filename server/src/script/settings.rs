//! What a script can set in the libraries. Each run starts with the defaults.

use mlua::{Error, Result};

/// How deep tables may nest. Encoding and decoding recurse, so this bounds their use of the stack.
pub const MAX_DEPTH: usize = 1000;

pub struct LibrarySettings {
    pub json: JsonSettings,
    pub json_use: JsonUse,
    /// The state of `math.random`, once it has one.
    pub random: Option<u64>,
    /// What `collectgarbage` reports as its pause and its step multiplier.
    pub collector: [i32; 2],
}

impl LibrarySettings {
    #[inline]
    pub fn new(json_use: JsonUse) -> LibrarySettings {
        LibrarySettings { json: JSON_DEFAULTS, json_use, random: None, collector: [200; 2] }
    }
}

/// What to encode for NaN and the infinities.
#[derive(Clone, Copy, PartialEq)]
pub enum NonFinite {
    Refuse,
    Write,
    Null,
}

#[derive(Clone, Copy, PartialEq)]
pub struct JsonSettings {
    /// Whether an array that is too sparse becomes an object. Otherwise it is an error.
    pub sparse_convert: bool,
    /// An array is too sparse if it is this many times as long as it has items. 0 allows any.
    pub sparse_ratio: usize,
    /// An array up to this length is never too sparse.
    pub sparse_safe: usize,
    pub encode_depth: usize,
    pub decode_depth: usize,
    pub precision: usize,
    pub non_finite: NonFinite,
    /// Whether to decode numbers that JSON forbids, such as `0x10`, `+1` and `nan`.
    pub lax_numbers: bool,
    /// It is only reported back, since no buffer outlives a call.
    pub keep_buffer: bool,
}

const JSON_DEFAULTS: JsonSettings = JsonSettings {
    sparse_convert: false,
    sparse_ratio: 2,
    sparse_safe: 10,
    encode_depth: MAX_DEPTH,
    decode_depth: MAX_DEPTH,
    precision: 14,
    non_finite: NonFinite::Refuse,
    lax_numbers: true,
    keep_buffer: true,
};

/// Whether a script's text has the words `encode` and `decode`.
///
/// In Redis a setting lasts for later scripts. A script that changes one, and has no use for it,
/// can only mean it for those. It is refused, since they would not get it.
#[derive(Clone, Copy)]
pub struct JsonUse {
    encodes: bool,
    decodes: bool,
}

impl JsonUse {
    pub fn of(text: &[u8]) -> JsonUse {
        let has = |word: &str| {
            memchr::memmem::find_iter(text, word).any(|at| text.get(at + word.len()) != Some(&b'_'))
        };
        JsonUse { encodes: has("encode"), decodes: has("decode") }
    }

    /// Fails unless the script may call the function that this setting is for.
    pub fn require_for(self, setting: &str) -> Result<()> {
        let (function, is_used) = if setting.starts_with("encode") {
            ("encode", self.encodes)
        } else {
            ("decode", self.decodes)
        };
        if is_used {
            return Ok(());
        }
        Err(Error::runtime(format!(
            "cjson.{setting} lasts only until this script ends; \
             call it in each script that calls cjson.{function}"
        )))
    }
}
