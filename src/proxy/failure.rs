//! Every way a request can fail. One row gives the status, who is to blame, what becomes of the
//! client's connection, the label for logs and metrics, the `Proxy-Status` and the text.

use std::io;

use http::StatusCode;

use crate::affinity::Refusal;
use crate::kv;
use crate::upstream::{DialError, Fault, Unavailable};
use crate::wire::{Malformed, Reply, Request};

/// Only a backend's failures are retried, or count toward ejecting it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Client,
    Backend,
    Store,
    /// A limit, or a state of the pool that this request did not bring about.
    Nobody,
}

#[derive(PartialEq)]
enum Connection {
    Keep,
    Close,
}

macro_rules! failures {
    ($($variant:ident: $status:literal, $blame:ident, $connection:ident, $label:literal, $proxy_status:literal, $text:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
        pub enum Failure {
            $(#[error($text)] $variant,)*
        }

        impl Failure {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status),* }
            }

            pub fn blame(self) -> Blame {
                match self { $(Self::$variant => Blame::$blame),* }
            }

            /// Whether the client's connection is in no state for another request.
            pub fn ends_connection(self) -> bool {
                Connection::Close == match self { $(Self::$variant => Connection::$connection),* }
            }

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label),* }
            }

            /// With an error type from RFC 9209.
            fn proxy_status(self) -> &'static str {
                match self { $(Self::$variant => concat!("cirque; error=", $proxy_status)),* }
            }
        }
    };
}

failures! {
    BadRequest: 400, Client, Close, "bad_request", "http_request_error", "the request is not valid HTTP";
    AmbiguousFraming: 400, Client, Close, "ambiguous_framing", "http_request_error", "the length of the request's body is ambiguous";
    BadProxyHeader: 400, Client, Close, "bad_proxy_header", "http_request_error", "the PROXY header is missing or invalid";
    TlsRequired: 400, Client, Close, "tls_required", "http_request_error", "this port speaks HTTPS";
    TlsHandshake: 400, Client, Close, "tls_handshake", "tls_protocol_error", "the client's TLS handshake failed";
    SessionIdTooLong: 400, Client, Close, "session_id_too_long", "http_request_error", "the session id is over 4 KiB";
    NoKey: 400, Client, Keep, "no_key", "http_request_error", "no key is given, in the path or as ?key=";
    NoHost: 400, Client, Keep, "no_host", "http_request_error", "the request names no host to redirect to";
    AmbiguousPath: 400, Client, Keep, "ambiguous_path", "http_request_denied", "the path can also be read as one that is guarded";
    PathEscapes: 400, Client, Keep, "path_escapes", "http_request_denied", "the request would climb out of the path that it is rewritten to";
    Unauthorized: 401, Client, Keep, "unauthorized", "http_request_denied", "a valid name and password are needed";
    AuthDenied: 403, Client, Keep, "auth_denied", "http_request_denied", "the auth server has refused the request";
    AddressDenied: 403, Client, Keep, "address_denied", "http_request_denied", "the client's address may not use this route";
    OriginDenied: 403, Client, Keep, "origin_denied", "http_request_denied", "pages of this origin may not use this route";
    FileForbidden: 403, Nobody, Keep, "file_forbidden", "http_request_denied", "the balancer has no permission to read the file";
    KeyForbidden: 403, Client, Keep, "key_forbidden", "http_request_denied", "the key is not among those that this route serves";
    SessionUnknown: 404, Client, Keep, "session_unknown", "destination_not_found", "the session is unknown or has ended";
    NoRoute: 404, Client, Keep, "no_route", "destination_not_found", "no route matches this request";
    NoFile: 404, Client, Keep, "no_file", "destination_not_found", "there is no such file";
    FileReadOnly: 405, Client, Keep, "file_read_only", "http_request_denied", "a file can only be read, with GET or HEAD";
    TunnelRefused: 405, Client, Close, "tunnel_refused", "http_request_denied", "CONNECT is not supported";
    ReadOnly: 405, Client, Keep, "read_only", "http_request_denied", "a key can only be read, with GET or HEAD";
    TraceRefused: 405, Client, Keep, "trace_refused", "http_request_denied", "TRACE is not answered by the balancer itself";
    HeadTimeout: 408, Client, Close, "head_timeout", "http_request_error", "the request's head did not arrive in time";
    ClientTimeout: 408, Client, Close, "client_timeout", "http_request_error", "the client stalled";
    NotAString: 409, Client, Keep, "not_a_string", "proxy_internal_response", "the key does not hold a string";
    BodyTooLarge: 413, Client, Close, "body_too_large", "http_request_error", "the request's body is too large";
    Misdirected: 421, Client, Keep, "misdirected", "http_request_denied", "this host needs a TLS handshake of its own";
    RateLimited: 429, Client, Keep, "rate_limited", "http_request_denied", "the rate limit is reached";
    HeadTooLarge: 431, Client, Close, "head_too_large", "http_request_error", "the request's head is too large";
    ClientClosed: 499, Client, Close, "client_closed", "http_request_error", "the client closed the connection";
    FileUnreadable: 500, Nobody, Keep, "file_unreadable", "proxy_internal_error", "the file cannot be read";
    ConnectFailed: 502, Backend, Keep, "connect_failed", "connection_refused", "the backend cannot be reached";
    BackendTls: 502, Backend, Keep, "backend_tls", "tls_protocol_error", "TLS with the backend failed";
    BackendClosed: 502, Backend, Keep, "backend_closed", "connection_terminated", "the backend closed the connection";
    BadResponse: 502, Backend, Keep, "bad_response", "http_protocol_error", "the backend's response is not valid HTTP";
    UpgradeIgnored: 502, Nobody, Keep, "upgrade_ignored", "http_upgrade_failed", "the backend answered a handshake as a plain request";
    ValueTooLarge: 502, Store, Keep, "value_too_large", "http_response_body_size", "the key's value is larger than max_object";
    RedisRejected: 502, Store, Keep, "redis_rejected", "proxy_configuration_error", "Redis refused to read the key";
    RedisDown: 503, Store, Keep, "redis_down", "destination_unavailable", "Redis cannot be reached";
    RedisBusy: 503, Store, Keep, "redis_busy", "connection_limit_reached", "too many lookups are waiting on Redis";
    AuthUnavailable: 503, Nobody, Keep, "auth_unavailable", "destination_unavailable", "the auth server has given no answer";
    AuthBusy: 503, Nobody, Keep, "auth_busy", "proxy_internal_error", "too many passwords are waiting to be checked";
    NoBackend: 503, Nobody, Keep, "no_backend", "destination_unavailable", "no backend is alive";
    SessionLost: 503, Nobody, Keep, "session_lost", "destination_unavailable", "the session's backend is gone";
    BackendUnknown: 503, Nobody, Keep, "backend_unknown", "destination_unavailable", "the session's backend is not known here yet";
    ClosedOnDown: 503, Nobody, Close, "closed_on_down", "connection_terminated", "the connection's backend has gone down";
    StoreDown: 503, Store, Keep, "store_down", "proxy_internal_error", "the session store cannot be reached";
    BackendsBusy: 503, Nobody, Keep, "backends_busy", "connection_limit_reached", "the backends are busy";
    TooManyConnections: 503, Nobody, Keep, "too_many_connections", "connection_limit_reached", "there are too many connections";
    Exhausted: 503, Nobody, Keep, "exhausted", "proxy_internal_error", "the balancer is out of descriptors, ports or memory";
    ConnectTimeout: 504, Backend, Keep, "connect_timeout", "connection_timeout", "connecting to the backend timed out";
    IdleTimeout: 504, Nobody, Close, "idle_timeout", "connection_read_timeout", "the connection was silent for too long";
    NotCached: 504, Nobody, Keep, "not_cached", "proxy_internal_response", "only-if-cached was asked, and nothing stored will do";
    ResponseTimeout: 504, Backend, Keep, "response_timeout", "http_response_timeout", "the backend did not answer in time";
}

impl Failure {
    /// What an error on a backend's connection means for the request.
    pub fn of_backend(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::BadResponse,
            _ => Self::BackendClosed,
        }
    }

    /// The same, for the client's.
    pub fn of_client(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::AmbiguousFraming,
            io::ErrorKind::TimedOut => Self::ClientTimeout,
            _ => Self::ClientClosed,
        }
    }

    /// What counts against the backend. A stream with nothing to say is no sign of a sick one.
    pub fn fault(self, streaming: bool) -> Option<Fault> {
        match self {
            _ if self.blame() != Blame::Backend => None,
            Self::ConnectFailed | Self::ConnectTimeout | Self::BackendTls => Some(Fault::Connect),
            Self::ResponseTimeout => (!streaming).then_some(Fault::Timeout),
            _ => Some(Fault::BrokenResponse),
        }
    }

    pub fn reply(self) -> Reply {
        self.reply_by(|status| Reply::text(status, format_args!("{status}: {self}")))
    }

    /// A gRPC client takes its code from the status, and might read a text as a message.
    pub fn reply_to(self, request: &Request) -> Reply {
        match request.is_grpc() {
            true => self.reply_by(|status| Reply::new(status, "text/plain", "")),
            false => self.reply(),
        }
    }

    fn reply_by(self, make: impl FnOnce(StatusCode) -> Reply) -> Reply {
        let status = StatusCode::from_u16(self.status()).unwrap_or(StatusCode::BAD_GATEWAY);
        let reply = make(status)
            .with("Proxy-Status", self.proxy_status())
            .with("Cache-Control", "no-store");
        match self {
            Self::StoreDown | Self::RedisDown | Self::RedisBusy | Self::BackendUnknown => {
                reply.with("Retry-After", "1")
            }
            Self::ReadOnly | Self::FileReadOnly => reply.with("Allow", "GET, HEAD"),
            Self::TunnelRefused | Self::TraceRefused => {
                reply.with("Allow", "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS")
            }
            _ => reply,
        }
    }
}

/// For a request; whatever is wrong with a response is a [`Failure::BadResponse`].
impl From<Malformed> for Failure {
    fn from(malformed: Malformed) -> Self {
        match malformed {
            Malformed::Syntax => Self::BadRequest,
            Malformed::Framing => Self::AmbiguousFraming,
            Malformed::TooLarge => Self::HeadTooLarge,
        }
    }
}

impl From<Unavailable> for Failure {
    fn from(unavailable: Unavailable) -> Self {
        match unavailable {
            Unavailable::NoneAlive => Self::NoBackend,
            Unavailable::Busy => Self::BackendsBusy,
        }
    }
}

impl From<DialError> for Failure {
    fn from(error: DialError) -> Self {
        match error {
            DialError::Failed(_) => Self::ConnectFailed,
            DialError::Tls(_) => Self::BackendTls,
            DialError::TimedOut => Self::ConnectTimeout,
            DialError::Exhausted(_) => Self::Exhausted,
        }
    }
}

impl From<kv::Refusal> for Failure {
    fn from(refusal: kv::Refusal) -> Self {
        match refusal {
            kv::Refusal::Forbidden => Self::KeyForbidden,
            kv::Refusal::Busy => Self::RedisBusy,
            kv::Refusal::Down => Self::RedisDown,
            kv::Refusal::Rejected => Self::RedisRejected,
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::IdTooLong => Self::SessionIdTooLong,
            Refusal::Unknown => Self::SessionUnknown,
            Refusal::BackendGone => Self::SessionLost,
            Refusal::BackendUnknown => Self::BackendUnknown,
            Refusal::StoreDown => Self::StoreDown,
            Refusal::Unavailable(unavailable) => unavailable.into(),
        }
    }
}
