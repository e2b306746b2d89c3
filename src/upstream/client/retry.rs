//! The retry loop.

use std::sync::Arc;

use super::Connection;
use crate::wire::Response;

/// How far an attempt got after its connection was made.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The backend may have closed it just then, which is no fault.
    pub on_reused_connection: bool,
    pub response_begun: bool,
    /// The backend has said that it did nothing with the request.
    pub was_refused: bool,
}

/// The decisions that the sender of a request makes for each attempt at it.
pub trait Attempts: Send {
    type Error;

    fn connect(&mut self) -> impl Future<Output = Result<Connection, Self::Error>> + Send;

    /// Sends the request from its beginning, and waits for the final head.
    fn send(
        &mut self,
        connection: &mut Connection,
    ) -> impl Future<Output = Result<Arc<Response>, Self::Error>> + Send;

    /// `Ok` to try again. There is no progress if the connection could not be made.
    fn retry(&mut self, error: Self::Error, progress: Option<Progress>) -> Result<(), Self::Error>;
}

/// Gives the final head, and the connection on which its body follows.
pub async fn send<A: Attempts<Error: Send>>(
    attempts: &mut A,
) -> Result<(Arc<Response>, Connection), A::Error> {
    loop {
        let mut connection = match attempts.connect().await {
            Ok(connection) => connection,
            Err(error) => {
                attempts.retry(error, None)?;
                continue;
            }
        };
        match attempts.send(&mut connection).await {
            Ok(response) => return Ok((response, connection)),
            Err(error) => attempts.retry(error, Some(connection.progress()))?,
        }
    }
}
