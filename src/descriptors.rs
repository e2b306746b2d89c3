//! How many files and sockets the process may have open, and the reserve that traffic may not use.
//!
//! The reserve is the highest numbers. The kernel gives out the lowest number that is free, so it
//! gives one of these only when all the others are taken, and nothing needs to be counted.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use log::warn;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// A program that embeds the library has no reserve.
static FIRST_RESERVED: AtomicUsize = AtomicUsize::new(usize::MAX);

pub fn limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft as usize)
}

/// Takes all that the system allows, and reserves some for the admin API, reloads, logs and upgrades.
pub fn raise_limit() {
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        warn!("cannot raise the limit on open files: {error}");
    }
    place_reserve();
}

fn place_reserve() -> usize {
    let limit = limit();
    let first = limit - (limit / 8).clamp(16, 256).min(limit / 4);
    FIRST_RESERVED.store(first, Relaxed);
    first
}

pub fn is_reserved(descriptor: &impl AsRawFd) -> bool {
    let number = descriptor.as_raw_fd() as usize;
    // The limit is read again, since an operator may have raised it with `prlimit`.
    number >= FIRST_RESERVED.load(Relaxed) && number >= place_reserve()
}

/// All that is opened for traffic passes through this, which closes it if it is in the reserve.
pub fn unreserved<T: AsRawFd>(opened: T) -> io::Result<T> {
    match is_reserved(&opened) {
        true => Err(Errno::EMFILE.into()),
        false => Ok(opened),
    }
}
