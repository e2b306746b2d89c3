//! The values of variables, for a request or for a connection that was refused before it had one.

use std::borrow::Cow;

use jiff::Timestamp;

use super::client::Client;
use super::exchange::{Exchange, Outcome};
use crate::path::{self, PathPattern};
use crate::telemetry::access_log;
use crate::template::{Values, Variable};
use crate::upstream::Dispatch;

#[derive(Clone, Copy)]
pub struct Variables<'a> {
    pub client: &'a Client,
    pub outcome: &'a Outcome,
    pub exchange: Option<&'a Exchange>,
}

type Value<'a> = Option<Cow<'a, [u8]>>;

impl Values for Variables<'_> {
    fn get(&self, variable: &Variable, path: Option<&PathPattern>) -> Cow<'_, [u8]> {
        let Self {
            client, outcome, ..
        } = *self;
        let value = match variable {
            Variable::ClientIp => text(&client.address),
            Variable::ClientPort => client.port.and_then(shown),
            Variable::ListenerPort => client.listener.and_then(|it| shown(it.port())),
            Variable::Scheme => Some(client.scheme().into()),
            Variable::Status => shown(outcome.final_status()),
            Variable::Failure => outcome.final_failure().and_then(|it| text(it.label())),
            Variable::Bytes => shown(outcome.body_bytes),
            Variable::Seconds => {
                shown(format_args!("{:.3}", outcome.began.elapsed().as_secs_f64()))
            }
            Variable::TimeIso => shown(format_args!("{:.3}", Timestamp::now())),
            Variable::TimeUnix => shown(Timestamp::now().as_second()),
            Variable::TimeCommon => {
                let mut time = Vec::new();
                access_log::this_second(&mut time);
                Some(time.into())
            }
            _ => self.exchange.and_then(|it| of_request(it, variable, path)),
        };
        value.unwrap_or_default()
    }
}

fn of_request<'a>(
    exchange: &'a Exchange,
    variable: &Variable,
    path: Option<&PathPattern>,
) -> Value<'a> {
    let request = &exchange.request;
    let member = || exchange.dispatch().and_then(Dispatch::member);
    match variable {
        Variable::Host => Some(request.host()),
        Variable::Authority => Some(request.authority().into()),
        Variable::Method => text(request.method.as_str()),
        Variable::Protocol => text(request.protocol()),
        Variable::Path => Some(path::resolve(request.path())),
        Variable::Query => Some(request.query().into()),
        Variable::Target => Some(request.target().into()),
        Variable::Id => Some(exchange.id().into()),
        Variable::TraceId => Some(exchange.trace_id()?.into_bytes().into()),
        Variable::PathRest | Variable::Match(_) => part_of_path(exchange, variable, path),
        Variable::Header(name) => joined(
            request.header(name),
            if name == "cookie" { "; " } else { ", " },
        ),
        Variable::Cookie(name) => request.cookies(name).next().map(Cow::Borrowed),
        Variable::Parameter(name) => request.parameters(name).next(),
        Variable::RouteName => text(exchange.route()?.name.as_ref()?),
        Variable::AuthUser => Some(exchange.identity.as_ref()?.user.as_slice().into()),
        Variable::PoolName => text(exchange.dispatch()?.pool().name()),
        Variable::BackendName => text(member()?.name()),
        Variable::BackendAddress => text(&member()?.endpoint.authority),
        Variable::CacheStatus => text(exchange.cache_status()?),
        _ => None,
    }
}

/// Found in the normal path, and given as the client spelled it.
fn part_of_path(
    exchange: &Exchange,
    variable: &Variable,
    written_under: Option<&PathPattern>,
) -> Value<'static> {
    let (resolved, own) = (
        path::resolve(exchange.request.path()),
        &exchange.route()?.matcher.path,
    );
    let (normal, pattern) = (path::normalise(&resolved), written_under.unwrap_or(own));
    let range = match variable {
        Variable::Match(group) => {
            let regex = pattern.regex().or(own.regex())?;
            regex.captures(&normal)?.get(regex.group(group)?)?.range()
        }
        _ => pattern.rest(&normal)?,
    };
    Some(path::spelled(&resolved, range).to_vec().into())
}

fn text(text: &str) -> Value<'_> {
    Some(text.as_bytes().into())
}

fn shown(value: impl ToString) -> Value<'static> {
    Some(value.to_string().into_bytes().into())
}

fn joined<'a>(mut lines: impl Iterator<Item = &'a [u8]>, separator: &str) -> Value<'a> {
    let mut all = Cow::Borrowed(lines.next()?);
    for line in lines {
        all.to_mut()
            .extend(separator.bytes().chain(line.iter().copied()));
    }
    Some(all)
}
