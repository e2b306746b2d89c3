//! The questions put to each primary several times a second.

use redis::{Value, cmd};

use super::connection::PrimaryConnection;
use super::fault::{Fault, parse};
use crate::store::Error;

/// Fails if the server is no longer a primary.
pub async fn connected_replicas(connection: &PrimaryConnection) -> Result<usize, Error> {
    let replies = connection
        .read(vec![cmd("INFO").arg("replication").clone()])
        .await?;
    let (info,): (String,) = parse(replies)?;
    let field = |name: &str| info.lines().find_map(|line| line.strip_prefix(name));
    if field("role:") != Some("master") {
        return Err(Error::Rejected("that it is a replica".into()));
    }
    Ok(field("connected_slaves:")
        .and_then(|count| count.parse().ok())
        .unwrap_or(0))
}

/// The random token in a shard's marker, which changes only if the shard has lost its data.
pub async fn marker_token(
    connection: &PrimaryConnection,
    marker: &str,
) -> Result<Option<String>, Error> {
    let get = cmd("HGET").arg(marker).arg("token").clone();
    match connection.read(vec![get.clone()]).await {
        Ok(replies) if replies != [Value::Nil] => return Ok(parse::<(Option<String>,)>(replies)?.0),
        Ok(_) => {}
        Err(Fault::Failed(error)) => return Err(error),
        // Its slot is being moved.
        Err(_) => return Ok(None),
    }
    let create = cmd("HSETNX")
        .arg(marker)
        .arg("token")
        .arg(super::random())
        .clone();
    match connection.read(vec![create, get]).await {
        Ok(replies) => Ok(parse::<(Value, Option<String>)>(replies)?.1),
        // A primary that takes no writes is still good for reads.
        Err(_) => Ok(None),
    }
}
