//! Whether the kernel has a file in memory.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::libc::{c_long, syscall};

/// It has this number on every architecture.
const CACHESTAT: c_long = 451;

/// Whether this much of its start can be read without the disk. Before Linux 6.5, it is never known.
#[allow(unsafe_code, reason = "no crate wraps `cachestat`")]
pub fn is_in_memory(file: &File, length: u64) -> bool {
    // The kernel's `cachestat_range` and `cachestat`, whose first field counts the pages in memory.
    let (range, mut counts) = ([0, length], [0u64; 5]);
    // SAFETY: the descriptor is open, and both arrays have the layouts that the kernel expects.
    let result = unsafe {
        syscall(
            CACHESTAT,
            file.as_raw_fd(),
            range.as_ptr(),
            counts.as_mut_ptr(),
            0,
        )
    };
    result == 0 && counts[0] >= length.div_ceil(rustix::param::page_size() as u64)
}
