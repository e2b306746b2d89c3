//! What a configuration does with a request, and why.
//!
//! The request is read and admitted by the code that serves, in a proxy that has nothing to connect
//! to. This module puts its decisions into words.

mod findings;
mod lane;
mod pool;
mod route;
mod stage;
mod veil;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;

pub use self::findings::*;
use self::veil::Veil;
use super::client::Client;
use super::compression::Coding;
use super::exchange::{Exchange, Fate, Rehearsal};
use super::{Failure, Lane};
use crate::config::{Action, Config, Route};
use crate::wire::Request;

pub struct Question {
    pub head: Head,
    pub peer: IpAddr,
    pub over_tls: bool,
}

pub enum Head {
    Http1(Vec<u8>),
    Http2 { head: Box<Parts>, has_body: bool },
}

pub async fn explain(config: Config, question: Question) -> io::Result<Explanation> {
    let proxy = stage::proxy(config).await?;
    let snapshot = proxy.current.get();
    let config = &snapshot.config;
    let request = match stage::read(&question.head, &config.limits).await? {
        Ok(request) => request,
        Err(failure) => return Ok(refused_at_the_door(failure)),
    };
    let peer = Client {
        secure: question.over_tls,
        ..Client::new(question.peer)
    };
    let from_trusted_proxy = snapshot.trusts(peer.ip);
    let mut exchange = Exchange::new(proxy, snapshot.clone(), Arc::new(peer), request);
    let lane = lane::of(&exchange, config);
    let Rehearsal {
        route: index,
        fate,
        cache,
        client,
    } = exchange.rehearse().await;

    let (request, route) = (&exchange.request, index.map(|index| &config.routes[index]));
    let veil = Veil::new(&snapshot);
    let mut explanation = Explanation {
        request: Some(Asked {
            method: request.method.to_string(),
            host: text(request.authority()),
            target: veil.url(request.target()),
            normal_path: route::normal_path(&veil.url(request.path())),
            version: format!("{:?}", request.version),
            client,
            from_trusted_proxy,
        }),
        route: index.map(|index| route::chosen(&config.routes, index, request)),
        ..Explanation::new(outcome(fate, request, route, &veil), lane)
    };
    let Some(route) = route else {
        return Ok(explanation);
    };
    explanation.rate_limit = route.rate_limit.as_ref().map(route::rate_limit);
    explanation.request_headers = route::edits(&route.request_headers);
    explanation.response_headers = route::edits(&route.response_headers);
    if let Action::Pool(index) = route.action {
        let (settings, rule) = (&config.pools[index], snapshot.affinity(index));
        explanation.pool = Some(pool::pool(settings, request));
        explanation.affinity = rule.and_then(|rule| pool::affinity(&rule, settings, request));
        let is_lost = explanation.affinity.as_ref().is_some_and(|it| it.is_lost);
        if is_lost && matches!(explanation.outcome, Outcome::Forward { .. }) {
            explanation.outcome = refusal(Failure::SessionLost);
        }
        explanation.cache = Some(route::cache(route, config, cache));
        let coding = Coding::accepted_by(request).filter(|_| route.compress);
        explanation.compression = coding.map(|coding| text(coding.name()));
    }
    Ok(explanation)
}

fn refused_at_the_door(failure: Failure) -> Explanation {
    let lane = ChosenLane {
        name: Lane::Door.label(),
        why: "the head is refused before a lane is chosen",
    };
    Explanation::new(refusal(failure), lane)
}

fn refusal(failure: Failure) -> Outcome {
    Outcome::Refuse {
        status: failure.status(),
        failure: failure.label(),
        why: failure.to_string(),
    }
}

fn outcome(fate: Fate, request: &Request, route: Option<&Route>, veil: &Veil) -> Outcome {
    match fate {
        Fate::Forward { target, fields } => Outcome::Forward {
            method: request.method.to_string(),
            target: veil.url(&target),
            headers: fields
                .iter()
                .map(|field| veil.header(&field, request, route))
                .collect(),
        },
        Fate::CacheOnly => Outcome::CacheOnly,
        Fate::Reply(reply) => Outcome::Redirect {
            status: reply.status.as_u16(),
            location: veil.url(reply.fields.named("location").unwrap_or_default()),
        },
        Fate::ReadKey(key) => Outcome::Redis {
            key: veil.url(&key),
        },
        Fate::Refusal(failure) => refusal(failure),
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

fn duration(duration: std::time::Duration) -> String {
    humantime::format_duration(duration).to_string()
}
