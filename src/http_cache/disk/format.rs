//! An entry's file, in version 1 of the format. Numbers are little-endian, and checksums are XXH3.
//!
//! | Part | Holds |
//! |---|---|
//! | Body | Its bytes, as they are sent |
//! | Checksums | 8 bytes for each 64 KiB of the body, seeded with its version and the block's index |
//! | Tail | The mark's epoch and number, and the record |
//! | Footer | The tail's length in 4 bytes, its checksum, and `cirque/1` |
//!
//! The tail comes last since a body's length may be unknown, and so that a validation rewrites no more.

use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::os::unix::fs::FileExt;

use bytes::{Buf, BufMut};
use rustix::io::{ReadWriteFlags, preadv2};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::bans::Mark;
use crate::http_cache::record::Record;

pub const BLOCK: u64 = 64 * 1024;
pub const CHECKSUM: u64 = 8;
const MAGIC: &[u8; 8] = b"cirque/1";
const FOOTER: usize = 20;
/// Enough for most tails to be read at once.
const USUAL_TAIL: u64 = 1024;
const MAX_TAIL: usize = 1 << 20;

/// Whether a call may wait for the disk. If not, it fails with `WouldBlock` where it would.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    No,
    Yes,
}

pub fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the entry is damaged")
}

pub fn checksum(version: u64, index: u64, block: &[u8]) -> u64 {
    xxh3_64_with_seed(block, version.wrapping_add(index))
}

/// Where the tail begins, after a body of this length.
pub fn tail_offset(body: u64) -> u64 {
    body.saturating_add(body.div_ceil(BLOCK) * CHECKSUM)
}

/// With its footer.
pub fn tail(mark: Mark, record: &Record) -> Vec<u8> {
    let mut out = Vec::with_capacity(USUAL_TAIL as usize);
    out.put_u64_le(mark.epoch);
    out.put_u64_le(mark.number);
    record.encode(&mut out);
    let (length, sum) = (out.len() as u32, xxh3_64(&out));
    out.put_u32_le(length);
    out.put_u64_le(sum);
    out.put_slice(MAGIC);
    out
}

/// Of a file of this size.
pub fn read_tail(file: &File, size: u64, wait: Wait) -> io::Result<(Mark, Record)> {
    let last = |length: u64| {
        read(
            file,
            size.checked_sub(length).ok_or_else(damaged)?,
            length,
            wait,
        )
    };
    let mut bytes = last(size.min(USUAL_TAIL))?;
    let footer = *bytes.last_chunk::<FOOTER>().ok_or_else(damaged)?;
    let footer = &mut &footer[..];
    let (length, sum) = (footer.get_u32_le() as usize, footer.get_u64_le());
    if *footer != MAGIC || length > MAX_TAIL {
        return Err(damaged());
    }
    if length + FOOTER > bytes.len() {
        bytes = last((length + FOOTER) as u64)?;
    }
    let tail = &bytes[bytes.len() - FOOTER - length..][..length];
    let parsed = parse(tail).filter(|(_, record)| {
        xxh3_64(tail) == sum && tail_offset(record.body_length()) == size - (length + FOOTER) as u64
    });
    parsed.ok_or_else(damaged)
}

fn parse(mut tail: &[u8]) -> Option<(Mark, Record)> {
    let (epoch, number) = (tail.try_get_u64_le().ok()?, tail.try_get_u64_le().ok()?);
    Some((Mark { epoch, number }, Record::decode(tail)?))
}

pub fn read(file: &File, offset: u64, length: u64, wait: Wait) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    if wait == Wait::Yes {
        return match file.read_exact_at(&mut bytes, offset) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(damaged()),
            done => done.map(|()| bytes),
        };
    }
    let room = &mut [IoSliceMut::new(&mut bytes)];
    match preadv2(file, room, offset, ReadWriteFlags::NOWAIT) {
        Ok(read) if read as u64 == length => Ok(bytes),
        _ => Err(ErrorKind::WouldBlock.into()),
    }
}

/// Cuts pieces of any size into blocks, and gives their checksums as the file has them.
pub fn checksums(version: u64, first_index: u64, pieces: &[impl AsRef<[u8]>]) -> Vec<u64> {
    let (mut sums, mut block) = (Vec::new(), Vec::new());
    let mut add =
        |block: &[u8]| sums.push(checksum(version, first_index + sums.len() as u64, block));
    for mut piece in pieces.iter().map(AsRef::as_ref) {
        while let Some(more) = piece.split_off(..BLOCK as usize - block.len()) {
            block.extend_from_slice(more);
            add(&block);
            block.clear();
        }
        block.extend_from_slice(piece);
    }
    if !block.is_empty() {
        add(&block);
    }
    sums
}

pub fn table(checksums: &[u64]) -> Vec<u8> {
    checksums.iter().flat_map(|sum| sum.to_le_bytes()).collect()
}
