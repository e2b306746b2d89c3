//! What a configuration does with a request, and why.
//!
//! The request is read and admitted by the code that serves, in a proxy that has nothing to connect
//! to. This module puts its decisions into words.

mod cache;
mod findings;
mod matching;
mod offline;
mod pool;
mod redactor;
mod route;
mod tcp;
mod tls;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;

pub use self::findings::*;
use self::redactor::Redactor;
use super::client::Client;
use super::exchange::{Decision, DryRun, Exchange};
use super::{Failure, Lane};
use crate::config::{Config, Route};
use crate::path;
use crate::upstream::client::RequestHead;
use crate::wire::{Coding, Request, Response};

pub struct Question {
    pub head: Head,
    pub peer: IpAddr,
    pub over_tls: bool,
    /// Only the host and the port of `head` count.
    pub is_tcp: bool,
    /// A name. With none, the listener is chosen by the port and the scheme.
    pub listener: Option<String>,
    /// What the backend is supposed to answer, for the cache to judge.
    pub answer: Option<Response>,
}

pub enum Head {
    Http1(Vec<u8>),
    Http2 { head: Box<Parts>, has_body: bool },
}

pub async fn explain(config: Config, question: Question) -> io::Result<Explanation> {
    let proxy = offline::proxy(config).await?;
    let snapshot = proxy.current.get();
    let config = &snapshot.config;
    let request = match offline::read(&question.head, &config.limits).await? {
        Ok(request) => request,
        Err(failure) => return Ok(refused_unread(failure)),
    };
    let listener = offline::listener(config, &question, &request)?;
    let of_tcp = |index: usize| {
        tcp::connection(
            config,
            &config.listeners[index],
            &question,
            &text(&request.host()),
        )
    };
    match listener.and_then(of_tcp) {
        Some(explanation) => return Ok(explanation),
        None if question.is_tcp => return Err(tcp::none_listens()),
        None => {}
    }
    let peer = Client {
        listener: listener.map(|index| snapshot.addresses[index]),
        secure: question.over_tls,
        ..Client::new(question.peer)
    };
    let from_trusted_proxy = peer.is_trusted(&snapshot);
    let mut exchange = Exchange::new(proxy, snapshot.clone(), Arc::new(peer), request);
    let DryRun {
        route: index,
        decision,
        file,
        report,
        query,
    } = exchange.dry_run().await;

    let (request, route) = (&exchange.request, index.map(|index| &config.routes[index]));
    let redactor = Redactor::new(&snapshot);
    let is_routed = index == exchange.route_index;
    let routes = if is_routed { &config.routes[..] } else { &[] };
    let facts = exchange.facts();
    let over_https = snapshot.route(&facts.without_redirect());
    let (chosen, misses) = matching::considered(routes, index, over_https, &facts);
    let mut explanation = Explanation {
        request: Some(Asked {
            method: request.method.to_string(),
            host: text(request.authority()),
            target: redactor.url(request.target()),
            normal_path: path::encode(&path::normalise(redactor.url(request.path()).as_bytes())),
            version: format!("{:?}", request.version),
            client: exchange.client().address.clone(),
            listener: listener.and_then(|index| config.listeners[index].name.clone()),
            has_listener: listener.is_some(),
            from_trusted_proxy,
        }),
        tls: listener.and_then(|index| tls::tls(&config.listeners[index], &text(&request.host()))),
        route: chosen,
        misses,
        ..Explanation::new(outcome(decision, request, route, &redactor), lane(config))
    };
    let Some(route) = route else {
        return Ok(explanation);
    };
    explanation.rate_limit = route.rate_limit.as_deref().map(route::rate_limit);
    explanation.guards = route::guards(route, config, exchange.client());
    explanation.options = route::options(route, config, &redactor.url(&exchange.target()));
    explanation.options.extend(
        config
            .tracing
            .as_ref()
            .map(|it| route::tracing(it, request)),
    );
    if let (Outcome::Respond { status }, Some(file)) = (&explanation.outcome, file) {
        let (status, path) = (*status, file.display().to_string());
        explanation.outcome = Outcome::File { status, path };
    }
    if let Outcome::Refuse { status, why, .. } = &mut explanation.outcome
        && let Some(page) = exchange.page_for(*status)
    {
        *status = page.status.map_or(*status, Into::into);
        why.push_str("; the route's error page is sent");
    }
    explanation.request_headers = route::edits(&route.request_headers);
    explanation.response_headers = route::edits(&route.response_headers);
    if let Some(index) = exchange.pool_index() {
        let (settings, rule) = (&config.pools[index], snapshot.affinity(index));
        explanation.affinity = rule.and_then(|rule| pool::affinity(&rule, settings, &exchange));
        let has_session = explanation.affinity.as_ref().is_some_and(|it| it.key_found);
        explanation.pool = Some(pool::pool(settings, &exchange, has_session));
        if let Some(failure) = explanation.affinity.as_ref().and_then(|it| it.refusal)
            && matches!(explanation.outcome, Outcome::Forward { .. })
        {
            explanation.outcome = refusal(failure);
        }
        let (seen, answer) = ((report, query.as_ref()), question.answer.as_ref());
        explanation.cache = Some(cache::cache(&exchange, route, seen, answer, &redactor));
    }
    let coding = Coding::accepted_by(request)
        .next()
        .filter(|_| route.compress);
    explanation.compression = coding.map(|coding| coding.name().into());
    Ok(explanation)
}

fn lane(config: &Config) -> ChosenLane {
    let (lane, why) = match config.express {
        true => (Lane::Express, "Cirque's own pipeline"),
        false => (Lane::General, "`express` is off"),
    };
    let name = lane.label();
    ChosenLane { name, why }
}

fn refused_unread(failure: Failure) -> Explanation {
    let lane = ChosenLane {
        name: Lane::None.label(),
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

fn outcome(
    decision: Decision,
    request: &Request,
    route: Option<&Route>,
    redactor: &Redactor,
) -> Outcome {
    match decision {
        Decision::Forward { target, fields } => Outcome::Forward {
            method: request.method.to_string(),
            target: redactor.url(&target),
            headers: fields
                .iter()
                .map(|field| redactor.header(&field, request, route))
                .collect(),
        },
        Decision::CacheOnly => Outcome::CacheOnly,
        Decision::Reply { status, fields } => match fields.named("location") {
            Some(location) => Outcome::Redirect {
                status,
                location: redactor.url(location),
            },
            None => Outcome::Respond { status },
        },
        Decision::ReadKey(key) => Outcome::Redis {
            key: redactor.url(&key),
        },
        Decision::Refusal(failure) => refusal(failure),
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

fn duration(duration: std::time::Duration) -> String {
    humantime::format_duration(duration).to_string()
}

fn statuses(range: &std::ops::RangeInclusive<u16>) -> String {
    match range.len() {
        1 => range.start().to_string(),
        _ => format!("{}-{}", range.start(), range.end()),
    }
}
