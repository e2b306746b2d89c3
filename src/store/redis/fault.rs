//! What a failure means for the command that met it: whether to send it again, and where.

use std::pin::pin;
use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{Cmd, FromRedisValue, Pipeline, RedisError, Value};
use tokio::time::timeout;

use super::dial::Address;
use super::refusal::Refusal;
use crate::store::Error;

/// After this process was frozen, its timers fire before it has read the replies that came in time.
/// So a server that seems to be late is given this much longer.
pub const GRACE: Duration = Duration::from_millis(100);
/// Stands for the prefix in a message, where that is not known.
const ANY_PREFIX: &str = "PREFIX:";

#[derive(Clone)]
pub enum Fault {
    /// The command did not run, and belongs on whichever node is now the primary for its key.
    Misrouted(Error),
    /// The command did not run, and a node of a cluster has said where it belongs.
    Redirected(Redirect),
    /// The write may have run, but the primary was lost before it was confirmed.
    Unconfirmed(Error),
    Failed(Error),
}

#[derive(Clone)]
pub struct Redirect {
    pub to: Address,
    /// The slot is still being moved, so the other node has only some of its keys.
    pub is_ask: bool,
    pub error: Error,
}

impl Fault {
    fn new(refusal: &Refusal, error: &RedisError, prefix: &str) -> Self {
        let to = error.redirect_node().and_then(|it| Address::parse(it.0));
        let error = refusal.to_error(prefix);
        match (&*refusal.code, to) {
            (code, Some(to)) => Self::Redirected(Redirect {
                to,
                is_ask: code == "ASK",
                error,
            }),
            ("READONLY" | "TRYAGAIN" | "UNBLOCKED", _) => Self::Misrouted(error),
            _ => Self::Failed(error),
        }
    }
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        match Refusal::within(&error) {
            Some(refusal) => Self::new(&refusal, &error, ANY_PREFIX),
            None => Self::Failed(describe(error)),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Misrouted(error)
            | Fault::Redirected(Redirect { error, .. })
            | Fault::Unconfirmed(error)
            | Fault::Failed(error) => error,
        }
    }
}

/// Sends commands, and returns their replies, which may be errors.
pub async fn exchange(
    connection: &MultiplexedConnection,
    commands: &Pipeline,
    patience: Duration,
) -> Result<Vec<Value>, Error> {
    let mut connection = connection.clone();
    let mut replies = pin!(connection.req_packed_commands(commands, 0, commands.len()));
    for limit in [patience, GRACE] {
        if let Ok(replies) = timeout(limit, &mut replies).await {
            return replies.map_err(describe);
        }
    }
    Err(Error::Timeout)
}

/// Runs commands that are safe to repeat. `prefix` begins the keys that they use.
pub async fn query(
    connection: &MultiplexedConnection,
    commands: &Pipeline,
    patience: Duration,
    prefix: &str,
) -> Result<Vec<Value>, Fault> {
    match exchange(connection, commands, patience).await {
        Ok(replies) => accepted(commands.cmd_iter().zip(replies), prefix),
        Err(error) if error == disconnected() => Err(Fault::Misrouted(error)),
        Err(error) => Err(Fault::Failed(error)),
    }
}

/// The replies, unless one of the commands was refused.
pub fn accepted<'a>(
    exchanges: impl IntoIterator<Item = (&'a Cmd, Value)>,
    prefix: &str,
) -> Result<Vec<Value>, Fault> {
    let check = |(command, reply)| match reply {
        Value::ServerError(error) => {
            let refusal = Refusal::of(command, &error);
            Err(Fault::new(&refusal, &error.into(), prefix))
        }
        reply => Ok(reply),
    };
    exchanges.into_iter().map(check).collect()
}

/// Reads a list of replies as a tuple.
pub fn parse<T: FromRedisValue>(replies: Vec<Value>) -> Result<T, Error> {
    T::from_redis_value(Value::Array(replies)).map_err(|_| unexpected("reply"))
}

/// Puts an error into words that are safe to log.
pub fn describe(error: RedisError) -> Error {
    if let Some(refusal) = Refusal::within(&error) {
        refusal.to_error(ANY_PREFIX)
    } else if error.is_timeout() {
        Error::Timeout
    } else if error.is_connection_dropped() {
        disconnected()
    } else if error.is_io_error() {
        Error::Unreachable(error.to_string())
    } else {
        Error::Unreachable(error.category().into())
    }
}

/// For a caller of [`describe`] that knows the prefix.
pub fn with_prefix(error: Error, prefix: &str) -> Error {
    match error {
        Error::Rejected(answer) => Error::Rejected(answer.replace(ANY_PREFIX, prefix)),
        error => error,
    }
}

pub fn unexpected(what: &str) -> Error {
    Error::Rejected(format!("with an unexpected {what}"))
}

/// No sign of an outage, until dialling again has failed too.
pub fn disconnected() -> Error {
    Error::Unreachable("the connection was lost".into())
}

/// Whether dialling has ended in an error, as opposed to succeeding or being under way.
pub fn has_failed<T>(connection: &Result<T, Error>) -> bool {
    (connection.as_ref()).is_err_and(|error| *error != disconnected())
}

/// Calls `connect` again if the new connection is lost before it has been of any use, as it is when
/// it meets a `CLIENT KILL`.
pub async fn redialling<T, F: Future<Output = Result<T, Error>>>(
    mut connect: impl FnMut() -> F,
) -> Result<T, Error> {
    const MOST_TRIES: usize = 4;
    for _ in 0..MOST_TRIES {
        match connect().await {
            Err(error) if error == disconnected() => {}
            outcome => return outcome,
        }
    }
    // Redis does say why, but before it is asked anything, and the `redis` crate drops such a reply.
    Err(Error::Unreachable(
        "it closes each new connection, as it does at `maxclients`, in protected mode, or when it expects TLS".into(),
    ))
}
