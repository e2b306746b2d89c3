//! One pool's TCP connections, and their bytes as they move.

use serde::Serialize;

use super::Counters;

const CONNECTIONS: usize = 0;
const FAILURES: usize = 1;
const RECEIVED: usize = 2;
const SENT: usize = 3;

#[derive(Debug, Default)]
pub struct TcpTraffic(Counters<4>);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct TcpReading {
    pub connections: u64,
    pub failures: u64,
    /// From clients.
    pub bytes_received: u64,
    pub bytes_sent: u64,
}

impl TcpTraffic {
    pub fn count_connection(&self) {
        self.0.add(CONNECTIONS, 1);
    }

    pub fn count_failure(&self) {
        self.0.add(FAILURES, 1);
    }

    pub fn count_bytes(&self, received: u64, sent: u64) {
        self.0.add(RECEIVED, received);
        self.0.add(SENT, sent);
    }

    pub fn read(&self) -> TcpReading {
        let [connections, failures, bytes_received, bytes_sent] = self.0.totals();
        TcpReading {
            connections,
            failures,
            bytes_received,
            bytes_sent,
        }
    }
}
