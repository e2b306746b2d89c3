//! Answers with a static file.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::{Method, StatusCode, Version};
use log::debug;

use crate::config::{Action, Files, Route};
use crate::files::{Content, File, FileBody, Found, is_hidden, relative_path};
use crate::http_cache::{fails_precondition, select_range};
use crate::path::{normalise, resolve, split_query};
use crate::proxy::Failure;
use crate::proxy::body::{Body, Message};
use crate::proxy::exchange::Exchange;
use crate::template::percent_encode;
use crate::upstream::client::RequestHead;
use crate::wire::{Coding, FieldSink, Fields, Known, Reply, Response};

pub enum Choice {
    /// With its path below the root.
    File(Arc<File>, PathBuf),
    /// A directory with an index was asked for without its slash, so its relative links would break.
    AddSlash,
}

/// `None` if the route's action is to answer.
pub async fn answer(
    exchange: &Exchange,
    route: &Route,
    files: &Files,
) -> Result<Option<Message>, Failure> {
    let request = &exchange.request;
    let reply = match choose(exchange, route, files).await? {
        None => return Ok(None),
        Some(Choice::File(file, name)) => {
            let variant = precompressed(exchange, files, &name).await;
            return serve(exchange, files, &file, variant).map(Some);
        }
        Some(Choice::AddSlash) => {
            let (path, query) = split_query(request.target());
            let mut escaped = Vec::new();
            percent_encode(&resolve(path), |b| b != b'\\', &mut escaped);
            Reply::redirect(
                StatusCode::MOVED_PERMANENTLY,
                &[&escaped, &b"/"[..], query].concat(),
            )
        }
    };
    Message::reply(reply, &request.method).map(Some)
}

pub async fn choose(
    exchange: &Exchange,
    route: &Route,
    files: &Files,
) -> Result<Option<Choice>, Failure> {
    let (request, has_pool) = (&exchange.request, route.action != Action::NotFound);
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return if has_pool {
            Ok(None)
        } else {
            Err(Failure::FileReadOnly)
        };
    }
    // A WebSocket often has the same path as the page that opens it.
    if has_pool && exchange.upgrade.is_some() {
        return Ok(None);
    }
    let target = exchange.target();
    let (path, _) = split_query(&target);
    let fallback = || first_of(exchange, files, files.fallback.iter().cloned());
    let Some(name) = relative_path(path) else {
        return if is_hidden(path) {
            Ok(None)
        } else {
            fallback().await
        };
    };
    let found = match path.ends_with(b"/") {
        true => Found::Directory,
        false => find(exchange, files, &name).await?,
    };
    if let Found::File(file) = found {
        check_other_names(exchange, files, &[])?;
        return Ok(Some(Choice::File(file, name)));
    }
    if !path.ends_with(b"/") {
        for extension in &files.extensions {
            let name = name.with_added_extension(extension);
            if let Found::File(file) = find(exchange, files, &name).await? {
                check_other_names(exchange, files, &[b".", extension.as_bytes()])?;
                return Ok(Some(Choice::File(file, name)));
            }
        }
    }
    let is_directory = matches!(found, Found::Directory);
    let indexes = files
        .index
        .iter()
        .filter(|_| is_directory)
        .map(|it| name.join(it));
    match first_of(exchange, files, indexes).await? {
        Some(Choice::File(..)) if needs_slash(exchange, route, &name) => Ok(Some(Choice::AddSlash)),
        Some(Choice::File(file, index)) => {
            let name = index.file_name().unwrap_or_default();
            check_other_names(exchange, files, &[b"/", name.as_bytes()])?;
            Ok(Some(Choice::File(file, index)))
        }
        _ => fallback().await,
    }
}

/// The directory may be a rewrite's choice, which a slash of the client's would not lead to.
fn needs_slash(exchange: &Exchange, route: &Route, directory: &Path) -> bool {
    let asked_for = normalise(exchange.request.path());
    let is_named =
        |last| relative_path(exchange.request.path()).is_some_and(|it| it.ends_with(last));
    let keeps_route = || {
        route
            .matcher
            .path
            .matches(&[&asked_for, &b"/"[..]].concat())
    };
    !asked_for.ends_with(b"/")
        && directory.file_name().is_none_or(is_named)
        && (route.rewrite.is_none() || keeps_route())
}

/// A file goes by its whole path, which is the request's with this ending, and by the shorter ones
/// that `index` and `extensions` complete. A guard for any of them must hold.
fn check_other_names(exchange: &Exchange, files: &Files, ending: &[&[u8]]) -> Result<(), Failure> {
    if !exchange.snapshot.router.has_guards {
        return Ok(());
    }
    let facts = exchange.facts();
    let mut whole = facts
        .path()
        .strip_suffix(b"/")
        .unwrap_or(facts.path())
        .to_vec();
    whole.extend(ending.concat());
    let without = |end: &String| whole.strip_suffix(end.as_bytes());
    let directories = files
        .index
        .iter()
        .filter_map(without)
        .filter(|it| it.ends_with(b"/"));
    let stems = (files.extensions.iter()).filter_map(|it| without(it)?.strip_suffix(b"."));
    let names = [&whole[..]].into_iter().chain(directories).chain(stems);
    // The request's route is a deliberate exception to a guard that matches the request too.
    (names.filter(|name| *name != facts.path()))
        .try_for_each(|name| exchange.check_other_path(name, |guard| !facts.matches(guard)))
}

async fn first_of(
    exchange: &Exchange,
    files: &Files,
    names: impl Iterator<Item = PathBuf>,
) -> Result<Option<Choice>, Failure> {
    for name in names {
        if let Found::File(file) = find(exchange, files, &name).await? {
            return Ok(Some(Choice::File(file, name)));
        }
    }
    Ok(None)
}

async fn find(exchange: &Exchange, files: &Files, name: &Path) -> Result<Found, Failure> {
    let settings = exchange.snapshot.config.caches.file;
    let found = exchange
        .proxy
        .files
        .find(&files.root, name, settings, exchange.outcome.began)
        .await;
    found.map_err(|error| {
        debug!("cannot read {name:?} in {:?}: {error}", files.root);
        failure_of(&error)
    })
}

fn failure_of(error: &io::Error) -> Failure {
    match (error.kind(), error.raw_os_error()) {
        (ErrorKind::PermissionDenied, _) => Failure::FileForbidden,
        (_, Some(nix::libc::EMFILE | nix::libc::ENFILE | nix::libc::ENOMEM)) => Failure::Exhausted,
        _ => Failure::FileUnreadable,
    }
}

/// The best one that the client accepts. One that cannot be read is as good as none.
async fn precompressed(
    exchange: &Exchange,
    files: &Files,
    name: &Path,
) -> Option<(Arc<File>, Coding)> {
    if !files.precompressed || !exchange.request.fields.has(Known::AcceptEncoding) {
        return None;
    }
    for coding in Coding::accepted_by(&exchange.request) {
        let name = name.with_added_extension(coding.extension());
        if let Ok(Found::File(file)) = find(exchange, files, &name).await {
            return Some((file, coding));
        }
    }
    None
}

fn serve(
    exchange: &Exchange,
    files: &Files,
    original: &File,
    variant: Option<(Arc<File>, Coding)>,
) -> Result<Message, Failure> {
    let (request, mut fields) = (&exchange.request, Fields::with_room());
    let file = variant.as_ref().map_or(original, |(file, _)| file);
    fields.date();
    fields.content_length(file.length());
    for (name, value) in [
        ("Content-Type", Some(&*original.media_type)),
        (
            "Content-Encoding",
            variant.as_ref().map(|(_, coding)| coding.name()),
        ),
        ("ETag", Some(&file.etag)),
        ("Last-Modified", file.last_modified.as_deref()),
        ("Accept-Ranges", Some("bytes")),
        ("Vary", files.precompressed.then_some("Accept-Encoding")),
        ("Cache-Control", files.cache_control.as_deref()),
    ] {
        value.inspect(|value| fields.field(name.as_bytes(), value.as_bytes()));
    }
    let whole = Response::new(StatusCode::OK, Version::HTTP_11, fields, &Method::GET);
    let whole = Arc::new(whole.map_err(|_| Failure::FileUnreadable)?);
    if fails_precondition(request, &whole) {
        let status = StatusCode::PRECONDITION_FAILED;
        return Message::reply(Reply::text(status, status), &request.method);
    }
    let (head, range) = select_range(request, &whole).map_err(|_| Failure::FileUnreadable)?;
    let body = match &file.content {
        _ if range.is_empty() => Body::EMPTY,
        Content::Memory(bytes) => Body::Bytes(bytes.slice(range)),
        Content::Disk(file) => {
            Body::File(FileBody::new(file.clone(), range.start as u64..range.end as u64).into())
        }
    };
    Ok(Message::new(head, body))
}
