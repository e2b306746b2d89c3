//! The three codings behind one type.

use std::io::{self, Write};
use std::mem::take;

use crate::wire::Coding;

/// Windows of 256 KiB, since every response in flight has one.
const WINDOW_BITS: u32 = 18;

pub enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

impl Encoder {
    pub fn new(coding: Coding) -> io::Result<Self> {
        Ok(match coding {
            Coding::Gzip => Self::Gzip(flate2::write::GzEncoder::new(
                Vec::new(),
                flate2::Compression::new(4),
            )),
            Coding::Brotli => Self::Brotli(Box::new(brotli::CompressorWriter::new(
                Vec::new(),
                4096,
                4,
                WINDOW_BITS,
            ))),
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), 3)?;
                encoder.window_log(WINDOW_BITS)?;
                Self::Zstd(encoder)
            }
        })
    }

    /// The resident memory of one with these settings, in the middle of a long body, as measured.
    pub fn size(coding: Coding) -> usize {
        match coding {
            Coding::Gzip => 384 << 10,
            Coding::Brotli => 1536 << 10,
            Coding::Zstd => 1280 << 10,
        }
    }

    fn input(&mut self) -> &mut dyn Write {
        match self {
            Self::Gzip(gzip) => gzip,
            Self::Brotli(brotli) => brotli,
            Self::Zstd(zstd) => zstd,
        }
    }

    /// Gives whatever output is ready.
    pub fn push(&mut self, piece: &[u8], flush: bool) -> io::Result<Vec<u8>> {
        self.input().write_all(piece)?;
        if flush {
            self.input().flush()?;
        }
        Ok(take(match self {
            Self::Gzip(gzip) => gzip.get_mut(),
            Self::Brotli(brotli) => brotli.get_mut(),
            Self::Zstd(zstd) => zstd.get_mut(),
        }))
    }

    pub fn finish(mut self, last_piece: &[u8]) -> io::Result<Vec<u8>> {
        self.input().write_all(last_piece)?;
        match self {
            Self::Gzip(gzip) => gzip.finish(),
            Self::Brotli(brotli) => Ok(brotli.into_inner()),
            Self::Zstd(zstd) => zstd.finish(),
        }
    }
}
