//! A port that stays ours while its server is stopped.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};

/// Lies below the range that the kernel hands out, and is locked against other tests.
pub struct LowPort {
    pub number: u16,
    _lock: File,
}

impl LowPort {
    pub fn reserve() -> Self {
        let [port] = Self::in_a_row();
        port
    }

    pub fn in_a_row<const N: usize>() -> [Self; N] {
        let from = |first: u16| {
            let ports: Option<Vec<_>> = (first..).take(N).map(Self::at).collect();
            ports?.try_into().ok()
        };
        let found = (0..1000).find_map(|_| from(fastrand::u16(21_000..25_000)));
        found.expect("a free port")
    }

    fn at(number: u16) -> Option<Self> {
        let locks = std::env::temp_dir().join("cirque-test-ports");
        std::fs::create_dir_all(&locks).unwrap();
        let lock = File::create(locks.join(number.to_string())).ok()?;
        lock.try_lock().ok()?;
        TcpListener::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
        Some(Self {
            number,
            _lock: lock,
        })
    }
}
