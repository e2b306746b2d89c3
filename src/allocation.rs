//! What is known of the allocator: what a buffer really costs, and how free memory is given back.

use std::sync::OnceLock;
use std::time::Duration;

use nix::sys::prctl::set_thp_disable;
use tokio::time::sleep;

const BETWEEN_COLLECTIONS: Duration = Duration::from_secs(1);

static COLLECTOR: OnceLock<fn()> = OnceLock::new();

/// The allocator has four block sizes to each doubling, so it may take a quarter more than is asked.
pub fn allocated(length: usize) -> usize {
    length.next_multiple_of((length.next_power_of_two() / 8).max(1))
}

/// For the program that chose the allocator. `collect` gives the calling thread's free pages back.
pub fn configure(collect: fn()) {
    // With huge pages, the kernel takes 2 MiB wherever a few bytes are in use, and so undoes what
    // the allocator gives back.
    let _ = set_thp_disable(true);
    let _ = COLLECTOR.set(collect);
}

/// Run it on each thread that serves clients. The allocator gives pages back only in the course of
/// later calls, so a thread that falls idle would keep all that it has freed.
pub async fn collect_forever() {
    loop {
        sleep(BETWEEN_COLLECTIONS).await;
        COLLECTOR.get().inspect(|collect| collect());
    }
}
