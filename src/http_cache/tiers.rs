//! Where a response was found, and what each tier says of itself.

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tier {
    #[default]
    Memory,
    Disk,
    Shared,
}

impl Tier {
    pub fn label(self) -> &'static str {
        match self {
            Self::Memory => "memory",
            Self::Disk => "disk",
            Self::Shared => "shared",
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct TierReading {
    /// `up` when all is well.
    pub state: &'static str,
    pub hits: u64,
    pub objects: u64,
    pub bytes: u64,
    pub limit_bytes: u64,
    /// Reads and writes that failed, and entries that were found damaged.
    pub errors: u64,
}
