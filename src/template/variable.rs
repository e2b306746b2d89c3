//! The variables, by name.

/// How far a request has got when a template is filled in, which decides what is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Request,
    /// A backend has been chosen.
    Forward,
    Response,
    Log,
}

macro_rules! variables {
    ($($variant:ident: $name:literal, $phase:ident;)*) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Variable {
            $($variant,)*
            /// A group of the route's regex, by number or by name.
            Match(String),
            Header(String),
            Cookie(String),
            Parameter(String),
        }

        impl Variable {
            pub const NAMES: &[&str] =
                &[$($name,)* "match.N", "header.NAME", "cookie.NAME", "query.NAME"];

            pub fn named(name: &str) -> Option<Self> {
                match (name, name.split_once('.')?) {
                    $(($name, _) => Some(Self::$variant),)*
                    (_, (_, "")) => None,
                    (_, ("match", group)) => Some(Self::Match(group.into())),
                    (_, ("header", name)) => Some(Self::Header(name.to_ascii_lowercase())),
                    (_, ("cookie", name)) => Some(Self::Cookie(name.into())),
                    (_, ("query", name)) => Some(Self::Parameter(name.into())),
                    _ => None,
                }
            }

            /// The first in which it has a value.
            pub fn phase(&self) -> Phase {
                match self {
                    $(Self::$variant => Phase::$phase,)*
                    _ => Phase::Request,
                }
            }
        }

        impl std::fmt::Display for Variable {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self {
                    $(Self::$variant => out.write_str($name),)*
                    Self::Match(group) => write!(out, "match.{group}"),
                    Self::Header(name) => write!(out, "header.{name}"),
                    Self::Cookie(name) => write!(out, "cookie.{name}"),
                    Self::Parameter(name) => write!(out, "query.{name}"),
                }
            }
        }
    };
}

variables! {
    ClientIp: "client.ip", Request;
    ClientPort: "client.port", Request;
    ListenerPort: "listener.port", Request;
    Scheme: "request.scheme", Request;
    Host: "request.host", Request;
    Authority: "request.authority", Request;
    Method: "request.method", Request;
    Path: "request.path", Request;
    Query: "request.query", Request;
    Target: "request.target", Request;
    Protocol: "request.protocol", Request;
    Id: "request.id", Request;
    TraceId: "trace.id", Request;
    PathRest: "path.rest", Request;
    RouteName: "route.name", Request;
    AuthUser: "auth.user", Request;
    TimeIso: "time.iso", Request;
    TimeCommon: "time.common", Request;
    TimeUnix: "time.unix", Request;
    PoolName: "pool.name", Forward;
    BackendName: "backend.name", Forward;
    BackendAddress: "backend.address", Forward;
    Status: "response.status", Response;
    Failure: "response.failure", Response;
    Seconds: "response.seconds", Response;
    CacheStatus: "cache.status", Response;
    Bytes: "response.bytes", Log;
}

impl Variable {
    /// Whether two clients that ask for the same page would seldom give it the same value.
    pub fn differs_by_client(&self) -> bool {
        const WORDS_IN_HEADERS: &str =
            "auth authorization cookie for id ip key session token traceparent user";
        match self {
            Self::ClientIp | Self::ClientPort | Self::Id | Self::AuthUser | Self::Cookie(_) => true,
            Self::TimeIso | Self::TimeCommon | Self::TimeUnix | Self::TraceId => true,
            Self::Header(name) => (WORDS_IN_HEADERS.split(' '))
                .any(|word| name.split(['-', '_']).any(|it| it == word)),
            _ => false,
        }
    }
}
