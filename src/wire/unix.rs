//! Connecting to a Unix socket.

use std::io;
use std::path::Path;
use std::time::Duration;

use tokio::net::UnixStream;

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// TCP waits for room in a full backlog. A Unix socket refuses at once, and gives no sign later, so
/// this tries again until there is room. The caller limits the wait.
pub async fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    let mut pause = Duration::from_millis(1);
    loop {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            settled => return settled,
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}
