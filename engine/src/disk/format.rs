//! File names, file headers and frames. Numbers are little-endian.

use std::fmt;

pub const VERSION: u32 = 3;
pub const FIRST_GENERATION: u64 = 1;
pub const FILE_HEADER_LEN: usize = 24;
pub const FRAME_HEADER_LEN: usize = 20;

/// The least that a disk writes. One that never arrived reads as zeros.
pub const SECTOR: u64 = 512;

/// Stands at both ends of a frame's header and at the end of the frame, so that zeros there
/// show a write that did not reach the disk. No flipped bit makes it zero.
pub const MARK: u8 = 0xA5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Snapshot,
    Log,
    /// A part of a cluster member's log.
    Raft,
}

/// Snapshot N holds the keyspace as it was when log N began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId {
    pub generation: u64,
    pub kind: Kind,
}

pub enum HeaderFault {
    Damaged(&'static str),
    Newer(u32),
}

impl Kind {
    const ALL: [Kind; 3] = [Kind::Log, Kind::Snapshot, Kind::Raft];

    fn magic(self) -> &'static [u8; 8] {
        match self {
            Kind::Snapshot => b"skipkvSN",
            Kind::Log => b"skipkvLG",
            Kind::Raft => b"skipkvRL",
        }
    }
}

impl FileId {
    pub fn log(generation: u64) -> Self {
        Self { generation, kind: Kind::Log }
    }

    pub fn snapshot(generation: u64) -> Self {
        Self { generation, kind: Kind::Snapshot }
    }

    pub fn raft(generation: u64) -> Self {
        Self { generation, kind: Kind::Raft }
    }

    /// The snapshot or single server's log that has exactly this name, if any.
    pub fn parse(name: &str) -> Option<Self> {
        Self::parse_any(name).filter(|id| id.kind != Kind::Raft)
    }

    pub fn parse_raft(name: &str) -> Option<Self> {
        Self::parse_any(name).filter(|id| id.kind == Kind::Raft)
    }

    pub(super) fn parse_any(name: &str) -> Option<Self> {
        let digits = name.strip_suffix(".skv")?.split_once('-')?.1;
        // With this bound, counting on from any generation cannot overflow.
        let generation = digits.parse().ok().filter(|n| (FIRST_GENERATION..1 << 63).contains(n))?;
        let ids = Kind::ALL.map(|kind| Self { generation, kind });
        ids.into_iter().find(|id| id.name() == name)
    }

    pub fn name(self) -> String {
        self.to_string()
    }

    /// The name under which the file is written before it counts.
    pub fn draft_name(self) -> String {
        format!("{self}.tmp")
    }

    pub fn is_draft_name(name: &str) -> bool {
        name.strip_suffix(".tmp").and_then(Self::parse_any).is_some()
    }

    /// The name of an erasure's marker, which is to become this file.
    pub fn marker_name(self) -> String {
        format!("{self}.flush")
    }

    pub fn parse_marker(name: &str) -> Option<Self> {
        name.strip_suffix(".flush").and_then(Self::parse)
    }

    pub fn header(self, version: u32) -> [u8; FILE_HEADER_LEN] {
        let mut header = [0; FILE_HEADER_LEN];
        header[..8].copy_from_slice(self.kind.magic());
        header[8..12].copy_from_slice(&version.to_le_bytes());
        header[12..20].copy_from_slice(&self.generation.to_le_bytes());
        let checksum = crc32fast::hash(&header[..20]);
        header[20..].copy_from_slice(&checksum.to_le_bytes());
        header
    }

    /// The file that a header claims to be. [`check_header`](Self::check_header) says if it is sound.
    pub fn of_header(header: &[u8; FILE_HEADER_LEN]) -> Option<Self> {
        let kind = Kind::ALL.into_iter().find(|kind| header.starts_with(kind.magic()))?;
        Some(Self { generation: number(&header[12..20]), kind })
    }

    /// Gives the file's format version.
    pub fn check_header(self, header: &[u8; FILE_HEADER_LEN]) -> Result<u32, HeaderFault> {
        let version = number(&header[8..12]) as u32;
        if (1..=VERSION).contains(&version) && *header == self.header(version) {
            Ok(version)
        } else if !header.starts_with(b"skipkv") {
            Err(HeaderFault::Damaged("it does not start like a skipkv file"))
        } else if crc32fast::hash(&header[..20]) != number(&header[20..]) as u32 {
            Err(HeaderFault::Damaged("the file header fails its checksum"))
        } else if version > VERSION {
            Err(HeaderFault::Newer(version))
        } else {
            Err(HeaderFault::Damaged("it was written under another name"))
        }
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            Kind::Snapshot => "snapshot",
            Kind::Log => "log",
            Kind::Raft => "raft",
        };
        write!(out, "{kind}-{:08}.skv", self.generation)
    }
}

/// Where a frame starts. It enters the header's checksum, so a frame is valid nowhere else:
/// not inside a user's value, and not in a stale block of an older file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub generation: u64,
    pub offset: u64,
}

#[derive(PartialEq, Eq)]
pub struct FrameHeader {
    pub payload_len: u64,
    /// Sectors of the payload that were all zeros when written. Finding more means that some
    /// were never written.
    pub blank_sectors: u32,
    pub payload_checksum: u32,
}

impl FrameHeader {
    pub fn of(payload: &[u8], place: Place) -> Self {
        let mut digest = FrameDigest::new(place);
        digest.add(payload);
        digest.finish()
    }

    pub fn encode(&self, place: Place) -> [u8; FRAME_HEADER_LEN] {
        let mut bytes = [MARK; FRAME_HEADER_LEN];
        bytes[1..7].copy_from_slice(&self.payload_len.to_le_bytes()[..6]);
        bytes[7..11].copy_from_slice(&self.blank_sectors.to_le_bytes());
        bytes[11..15].copy_from_slice(&self.payload_checksum.to_le_bytes());

        let mut covered = [0; 30];
        covered[..8].copy_from_slice(&place.generation.to_le_bytes());
        covered[8..16].copy_from_slice(&place.offset.to_le_bytes());
        covered[16..].copy_from_slice(&bytes[1..15]);
        bytes[15..19].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; FRAME_HEADER_LEN], place: Place) -> Option<Self> {
        let header = Self {
            payload_len: number(&bytes[1..7]),
            blank_sectors: number(&bytes[7..11]) as u32,
            payload_checksum: number(&bytes[11..15]) as u32,
        };
        (header.encode(place) == *bytes).then_some(header)
    }
}

/// Works out a frame's header from its payload, a chunk at a time.
pub struct FrameDigest {
    /// The offsets in the file at which the payload starts, and at which the next chunk does.
    start: u64,
    next: u64,
    blank_sectors: u32,
    checksum: crc32fast::Hasher,
}

impl FrameDigest {
    pub fn new(place: Place) -> Self {
        let start = place.offset + FRAME_HEADER_LEN as u64;
        Self { start, next: start, blank_sectors: 0, checksum: crc32fast::Hasher::new() }
    }

    pub fn add(&mut self, chunk: &[u8]) {
        let to_sector = self.next.next_multiple_of(SECTOR) - self.next;
        assert!(to_sector == 0 || self.next == self.start, "no sector lies in two chunks");
        let sectors =
            chunk.get(to_sector as usize..).unwrap_or_default().chunks_exact(SECTOR as usize);
        self.blank_sectors += sectors.filter(|sector| is_blank(sector)).count() as u32;
        self.checksum.update(chunk);
        self.next += chunk.len() as u64;
    }

    pub fn finish(self) -> FrameHeader {
        FrameHeader {
            payload_len: self.next - self.start,
            blank_sectors: self.blank_sectors,
            payload_checksum: self.checksum.finalize(),
        }
    }
}

/// The length of a whole frame: its header, its payload and its end mark.
pub fn frame_len(payload_len: u64) -> u64 {
    FRAME_HEADER_LEN as u64 + payload_len + 1
}

pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
