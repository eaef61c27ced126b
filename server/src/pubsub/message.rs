//! A message's encodings. Each is made when the first inbox needs it.
//!
//! An inbox that shares a message holds two chunks. The *body* has the payload, and serves every
//! pattern and both versions of RESP, so the payload is held once. The *head* is all that precedes it.

use std::sync::Arc;

use skipkv_protocol::{Dialect, ReplyWriter};

use crate::client_memory::ClientMemory;

/// More than the bytes that surround one word, or than the header of an array.
const FRAMING: usize = 16;

/// Encoded bytes that inboxes can share. They count as client memory until the last inbox drops them.
pub struct MessageChunk {
    pub bytes: Vec<u8>,
    /// This is false only for a head.
    pub ends_message: bool,
    memory: Arc<ClientMemory>,
}

impl MessageChunk {
    /// About what a chunk takes besides its bytes.
    pub const OVERHEAD: usize = 80;

    pub fn new(bytes: Vec<u8>, ends_message: bool, memory: &Arc<ClientMemory>) -> Arc<Self> {
        let chunk = MessageChunk { bytes, ends_message, memory: Arc::clone(memory) };
        memory.count_messages(chunk.size());
        Arc::new(chunk)
    }

    fn size(&self) -> isize {
        (self.bytes.capacity() + MessageChunk::OVERHEAD) as isize
    }
}

impl Drop for MessageChunk {
    fn drop(&mut self) {
        self.memory.count_messages(-self.size());
    }
}

/// One published message on its way to the inboxes.
pub struct Message<'a> {
    pub memory: &'a Arc<ClientMemory>,
    channel: &'a [u8],
    payload: &'a [u8],
    /// The body in RESP, and as a line.
    bodies: [Option<Arc<MessageChunk>>; 2],
}

/// A message as the subscribers of its channel, or those of one pattern, get it.
pub struct Delivery<'a, 'b> {
    message: &'b mut Message<'a>,
    pattern: Option<&'b [u8]>,
    /// For each dialect, the whole message and its head.
    wholes: [Vec<u8>; 3],
    heads: [Option<Arc<MessageChunk>>; 3],
}

impl<'a> Message<'a> {
    pub fn new(channel: &'a [u8], payload: &'a [u8], memory: &'a Arc<ClientMemory>) -> Self {
        Message { memory, channel, payload, bodies: [None, None] }
    }

    pub fn body(&mut self, dialect: Dialect) -> &Arc<MessageChunk> {
        self.bodies[usize::from(dialect == Dialect::Line)].get_or_insert_with(|| {
            let mut bytes = Vec::with_capacity(self.payload.len() + FRAMING);
            ReplyWriter::new(&mut bytes, dialect).bulk(self.payload);
            MessageChunk::new(bytes, true, self.memory)
        })
    }

    pub fn delivery<'b>(&'b mut self, pattern: Option<&'b [u8]>) -> Delivery<'a, 'b> {
        Delivery { message: self, pattern, wholes: Default::default(), heads: Default::default() }
    }
}

impl Delivery<'_, '_> {
    /// The bytes of its pattern, channel and payload.
    pub fn size(&self) -> usize {
        self.head_size() + self.message.payload.len()
    }

    fn head_size(&self) -> usize {
        self.pattern.map_or(0, <[u8]>::len) + self.message.channel.len()
    }

    /// The message, for an inbox to copy.
    pub fn whole(&mut self, dialect: Dialect) -> &[u8] {
        if self.wholes[dialect as usize].is_empty() {
            let mut bytes = self.encode_head(dialect, self.message.payload.len() + FRAMING);
            ReplyWriter::new(&mut bytes, dialect).bulk(self.message.payload);
            self.wholes[dialect as usize] = bytes;
        }
        &self.wholes[dialect as usize]
    }

    /// The head and the body, for an inbox to share.
    pub fn chunks(&mut self, dialect: Dialect) -> [Arc<MessageChunk>; 2] {
        let head = self.heads[dialect as usize].take().unwrap_or_else(|| {
            MessageChunk::new(self.encode_head(dialect, 0), false, self.message.memory)
        });
        self.heads[dialect as usize] = Some(Arc::clone(&head));
        [head, Arc::clone(self.message.body(dialect))]
    }

    fn encode_head(&self, dialect: Dialect, spare: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.head_size() + 3 * FRAMING + spare);
        let mut writer = ReplyWriter::new(&mut bytes, dialect);
        if let Some(pattern) = self.pattern {
            writer.push(4);
            writer.bulk(b"pmessage");
            writer.bulk(pattern);
        } else {
            writer.push(3);
            writer.bulk(b"message");
        }
        writer.bulk(self.message.channel);
        bytes
    }
}
