//! What becomes of a connection that is not served as HTTP.

use std::io;

use super::{
    Affinity, ChosenLane, Explanation, Outcome, Question, RouteOption, duration, pool, refusal, tls,
};
use crate::config::{AffinityMode, Config, Listener};
use crate::proxy::client::Client;
use crate::proxy::tcp::{LANE, admit};

/// `None` if the listener serves this server name as HTTP.
pub fn connection(
    config: &Config,
    listener: &Listener,
    question: &Question,
    name: &str,
) -> Option<Explanation> {
    let tcp = (listener.tcp.as_ref())
        .filter(|it| it.route(Some(name)).is_some() || !listener.serves_http())?;
    let lane = ChosenLane {
        name: LANE,
        why: "the listener passes its bytes on, and reads no HTTP",
    };
    let route = match admit(tcp, &Client::new(question.peer), Some(name)) {
        Ok(route) => route,
        Err(failure) => return Some(Explanation::new(refusal(failure), lane)),
    };
    let outcome = Outcome::Tcp {
        tls: match route.ends_tls {
            true => "ended",
            false if tcp.by_name.is_empty() => "none",
            false => "passed",
        },
        close_on_down: tcp.close_on_down,
    };
    let settings = &config.pools[route.pool];
    let by_address = settings
        .affinity
        .as_ref()
        .filter(|it| it.mode == AffinityMode::Address);
    let guard = tcp.access.is_restricted().then(|| RouteOption {
        key: "allow, deny",
        effect: format!("{} is let in", question.peer),
    });
    Some(Explanation {
        tls: tls::tls(listener, name).filter(|_| route.ends_tls),
        guards: guard.into_iter().collect(),
        pool: Some(pool::of_any_client(settings)),
        affinity: by_address.map(|it| Affinity {
            mode: it.mode.name(),
            source: pool::BY_ADDRESS.into(),
            key_found: true,
            backend: None,
            ttl: duration(it.ttl),
            strict: it.strict,
            hint: false,
            why: pool::ASSIGNED.into(),
            refusal: None,
        }),
        ..Explanation::new(outcome, lane)
    })
}

pub fn none_listens() -> io::Error {
    io::Error::other("no listener passes TCP on at this port, for this name")
}
