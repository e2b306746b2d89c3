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

    /// Gives the response back if it is the one to pass on. `None` is to try again.
    fn accept(
        &mut self,
        head: Arc<Response>,
        connection: Connection,
    ) -> Option<(Arc<Response>, Connection)> {
        Some((head, connection))
    }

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
            Ok(head) => {
                if let Some(accepted) = attempts.accept(head, connection) {
                    return Ok(accepted);
                }
            }
            Err(error) => attempts.retry(error, Some(connection.progress()))?,
        }
    }
}
