//! The one budget for the memory that clients can make the process hold: `limits.memory`.
//!
//! Whatever holds a buffer across a wait has a [`Reservation`] for it. Nothing ever waits for a
//! reservation, so clients that stall cannot stop others. As the budget fills, the [`Pressure`]
//! rises, and each part of the process then takes less.

mod budget;
mod system;

use std::sync::LazyLock;

use bytesize::ByteSize;
use log::info;

use self::budget::Budget;
pub use self::budget::{Pressure, Reading, Refusal};

/// With less, too few encoders and buffers would fit to serve anybody well.
pub const MIN_BUDGET: u64 = 8 << 20;
/// The size of a buffer under pressure.
pub const SMALL_BUFFER: usize = 8 * 1024;
/// The rest is for the caches, the connections themselves, and the kernel's socket buffers.
const DEFAULT_FRACTION: u64 = 4;
/// A large machine is no reason to spend gigabytes on compressing for clients that do not read.
const DEFAULT_MAX_ENCODERS: u64 = 32 << 20;

/// Memory belongs to the process, so all the balancers in one share it.
static BUDGET: LazyLock<Budget> = LazyLock::new(Budget::default);

/// Puts `limits.memory` into force. What is held already stays held.
pub fn configure(stated: Option<u64>) {
    let (limit, max_encoders, origin) = match stated {
        Some(limit) => (limit, u64::MAX, "from limits.memory".to_owned()),
        None => {
            let (available, owner) = system::available();
            let limit = (available / DEFAULT_FRACTION).max(MIN_BUDGET);
            let origin = format!("drawn from the {owner}'s {}", ByteSize(available));
            (limit, DEFAULT_MAX_ENCODERS, origin)
        }
    };
    let encoders = max_encoders.min(limit / 2);
    if BUDGET.set_limits(limit, encoders) {
        let (limit, encoders) = (ByteSize(limit), ByteSize(encoders));
        info!("memory budget: {limit}, {origin}; up to {encoders} for encoders");
    }
}

pub fn pressure() -> Pressure {
    BUDGET.pressure()
}

/// Whether twice the budget is in use, so that doing without is no longer enough.
pub fn is_far_over() -> bool {
    BUDGET.is_far_over()
}

/// How large a buffer may be now, that is of this size when memory is plentiful.
pub fn buffer_size(usual: usize) -> usize {
    match pressure() {
        Pressure::Low => usual,
        Pressure::High | Pressure::Full => SMALL_BUFFER,
    }
}

/// Whether the encoders have taken half of what they may.
pub fn encoders_are_scarce() -> bool {
    BUDGET.encoders_are_scarce()
}

pub fn count(refusal: Refusal) {
    BUDGET.count(refusal);
}

pub fn read() -> Reading {
    BUDGET.read()
}

/// Bytes that count toward the budget until this is dropped. It is never refused.
#[derive(Debug, Default)]
pub struct Reservation(usize);

impl Reservation {
    pub fn new(size: usize) -> Self {
        let mut reservation = Self::default();
        reservation.resize(size);
        reservation
    }

    pub fn size(&self) -> usize {
        self.0
    }

    #[inline]
    pub fn resize(&mut self, size: usize) {
        if size != self.0 {
            BUDGET.add(size as i64 - self.0 as i64);
            self.0 = size;
        }
    }
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// Room for an encoder, which a response can do without, and which may therefore be refused.
#[derive(Debug)]
pub struct EncoderReservation(Reservation);

impl EncoderReservation {
    pub fn new(size: usize) -> Option<Self> {
        (BUDGET.take_encoder(size as u64)).then(|| Self(Reservation::new(size)))
    }
}

impl Drop for EncoderReservation {
    fn drop(&mut self) {
        BUDGET.return_encoder(self.0.size() as u64);
    }
}
