//! Reads one key with its expiry, and without transferring a value that is too large.
//!
//! It takes neither a script nor a transaction, so that a user who may only read can do it.

use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{Value, pipe};
use tokio::time::Instant;

use super::outcome::{Found, Reading, Refusal};
use crate::config::Keyspace;

/// A value shorter than this takes one round trip, and no more than this is sent of one too large.
const FIRST_WINDOW: usize = 16 << 10;
/// What `PTTL` says of a key that does not exist.
const NO_SUCH_KEY: i64 = -2;
/// The errors of a server that is not ready.
const PASSING: [&str; 5] = ["LOADING", "BUSY", "MASTERDOWN", "CLUSTERDOWN", "TRYAGAIN"];

pub async fn read(
    mut connection: MultiplexedConnection,
    key: &[u8],
    settings: &Keyspace,
) -> Result<Reading, Refusal> {
    let whole = settings.max_object + 1;
    // The third is for a key that was written between the commands of the second.
    for window in [FIRST_WINDOW.min(whole), whole, whole] {
        let mut commands = pipe();
        commands.cmd("GETRANGE").arg(key).arg(0).arg(window - 1);
        commands.cmd("PTTL").arg(key).cmd("STRLEN").arg(key);
        // Counting from before the question errs on the side of expiring early.
        let asked = Instant::now();
        let replies = connection.req_packed_commands(&commands, 0, 3).await;
        let replies = replies.map_err(|_| Refusal::Down)?;
        let [start, left, length] = replies.try_into().map_err(|_| Refusal::Rejected)?;
        let Value::Int(left) = left else {
            return Err(refusal(&left));
        };
        let found = match (start, length) {
            _ if left == NO_SUCH_KEY => Found::Nothing,
            (Value::BulkString(start), Value::Int(length)) => {
                if length >= whole as i64 {
                    Found::TooLarge
                } else if start.len() < window && start.is_empty() == (length == 0) {
                    Found::Value(start.into_boxed_slice().into())
                } else {
                    continue;
                }
            }
            (Value::BulkString(_), error) | (error, _) => match code(&error) {
                Some("WRONGTYPE") => Found::NotAString,
                _ => return Err(refusal(&error)),
            },
        };
        let left = u64::try_from(left).map_or(Duration::MAX, Duration::from_millis);
        let expires = asked + settings.ttl.min(left);
        return Ok(Reading { found, expires });
    }
    Err(Refusal::Busy)
}

fn code(reply: &Value) -> Option<&str> {
    match reply {
        Value::ServerError(error) => Some(error.code()),
        _ => None,
    }
}

fn refusal(reply: &Value) -> Refusal {
    let code = code(reply).unwrap_or("an unexpected reply");
    log::debug!("Redis answered a lookup with {}", code.escape_debug());
    if PASSING.contains(&code) {
        Refusal::Down
    } else {
        Refusal::Rejected
    }
}
