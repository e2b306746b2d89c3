//! What a failure on a stream to an HTTP/2 backend means for the request and for the connection.

use h2::Reason;

use super::Failure;
use super::exchange::Sent;
use crate::upstream::Channel;

pub struct Setback {
    pub failure: Failure,
    unprocessed: bool,
    spoils_channel: bool,
}

impl Setback {
    /// Retires `channel` if it is spoiled, and says how far a request that is held whole had got.
    pub fn befall(&self, channel: &Channel) -> Sent {
        if self.spoils_channel {
            channel.retire();
        }
        Sent {
            on_reused_connection: channel.reused,
            replayable: true,
            response_begun: false,
            unprocessed: self.unprocessed,
        }
    }
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self {
            failure,
            unprocessed: false,
            // The silence may be the whole connection's.
            spoils_channel: failure == Failure::ResponseTimeout,
        }
    }
}

impl From<h2::Error> for Setback {
    fn from(error: h2::Error) -> Self {
        let broke_the_rules = error.is_library() && error.reason().is_some();
        Self {
            failure: if broke_the_rules {
                Failure::BadResponse
            } else {
                Failure::BackendClosed
            },
            // RFC 9113, section 8.7. A GOAWAY fails only the streams that it does not cover.
            unprocessed: error.is_remote()
                && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM)),
            spoils_channel: !error.is_reset(),
        }
    }
}
