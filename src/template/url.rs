//! Templates that are URLs. A variable is encoded for the part of the URL that it falls in, so that
//! it cannot begin another part.

use super::encoding::{is_unreserved, percent_encode};
use super::{Encoding, Part, Reference, Template, Values, Variable};
use crate::path::{climbs, decode, split_query};

/// Where in a URL the text so far ends.
#[derive(Clone, Copy, PartialEq)]
enum Position {
    Start,
    /// In a host that is not complete, as after `https://` or `https://www.`.
    Host,
    /// After what may be a whole host, which a variable must not lengthen.
    AfterHost,
    Path,
    Query,
}

impl Template {
    /// Whether it names a host, by text of its own.
    pub fn is_absolute_url(&self) -> bool {
        match &self.parts[..] {
            [Part::Literal(start), ..] => authority_on(start.as_bytes()).is_some(),
            [Part::Variable(scheme), Part::Literal(rest), ..] => {
                scheme.variable == Variable::Scheme && rest.starts_with("://")
            }
            _ => false,
        }
    }

    /// As in `https://cdn${match.1}.example.com`, where the text before it is no whole host.
    fn has_variable_in_first_label(&self) -> bool {
        let [
            Part::Literal(before),
            Part::Variable(_),
            Part::Literal(after),
            ..,
        ] = &self.parts[..]
        else {
            return false;
        };
        let label = authority_on(before.as_bytes());
        label.is_some_and(|it| !it.iter().any(|b| b"./:".contains(b)))
            && after.starts_with(['.', '-'])
    }

    pub fn starts_with_variable(&self) -> bool {
        matches!(self.parts.first(), Some(Part::Variable(_)))
    }

    /// Whether it takes its scheme from a variable that a client can set.
    fn has_unknown_scheme(&self) -> bool {
        matches!(&self.parts[..], [Part::Variable(_), Part::Literal(rest), ..] if rest.starts_with("://"))
            && !self.is_absolute_url()
    }

    /// For a redirect. Unless the template names a host, the result is a path on this one. `None`
    /// if the host turns out to be empty.
    pub fn render_location(&self, values: &impl Values) -> Option<Vec<u8>> {
        let url = without_empty_query(self.render_url(values));
        let has_no_host = matches!(authority_on(&url), Some([] | [b'/' | b':', ..]));
        (!has_no_host).then_some(url)
    }

    /// For a `Refresh` header, in which what follows `url=` is a redirect.
    pub fn render_refresh(&self, values: &impl Values) -> Option<Vec<u8>> {
        let Some((delay, url)) = self.split_before_url() else {
            return Some(self.render(values, Encoding::Percent).into());
        };
        let delay = delay.render(values, Encoding::Percent);
        Some([&*delay, &url.render_location(values)?].concat())
    }

    /// Whether its variables, in a `Refresh` header, are the delay or are in a URL of known form.
    pub fn is_refresh(&self) -> bool {
        self.parts.len() == 1 || self.split_before_url().is_some()
    }

    fn split_before_url(&self) -> Option<(Self, Self)> {
        const KEY: &str = "url=";
        let (index, (before, after)) =
            self.parts.iter().enumerate().find_map(|(index, part)| {
                let Part::Literal(text) = part else {
                    return None;
                };
                let start = text.to_ascii_lowercase().find(KEY)?;
                Some((index, text.split_at(start + KEY.len())))
            })?;
        let (mut delay, mut url) = (self.clone(), self.clone());
        delay.parts.truncate(index);
        delay.push_literal(before);
        url.parts = Self::from(after).parts;
        url.parts.extend_from_slice(&self.parts[index + 1..]);
        url.is_location().then_some((delay, url))
    }

    /// Whether it is a whole URL, or a path from the root.
    pub fn is_location(&self) -> bool {
        let is_path = self.starts_with('/') || self.starts_with_variable();
        self.is_absolute_url() || (is_path && !self.has_unknown_scheme())
    }

    /// For a request to a backend. It gets `query`, which has its `?`, unless it has its own.
    /// `None` if a variable would climb out of the path that the template puts before it.
    pub fn render_target(&self, values: &impl Values, query: &[u8]) -> Option<Vec<u8>> {
        let target = self.render_url(values);
        let (path, own_query) = split_query(&target);
        if climbs(&decode(path)) {
            return None;
        }
        Some(match own_query {
            [] => [&target, query].concat(),
            _ => without_empty_query(target),
        })
    }

    fn render_url(&self, values: &impl Values) -> Vec<u8> {
        let (mut url, is_absolute) = (Vec::new(), self.is_absolute_url());
        let (mut end_of_value, is_in_label) = (None, self.has_variable_in_first_label());
        self.write_by(values, &mut url, |reference, value, url| {
            let position = match position(url, is_absolute) {
                // The name before it may end in a dot, and is whole all the same.
                Position::Host if end_of_value == Some(url.len()) => Position::AfterHost,
                Position::AfterHost if is_in_label && end_of_value.is_none() => Position::Host,
                position => position,
            };
            write_value(reference, value, position, url);
            end_of_value = Some(url.len());
        });
        if !is_absolute {
            // After a second slash, a browser would read a host.
            let slashes = url.iter().take_while(|&&b| b == b'/').count();
            url.splice(..slashes, *b"/");
        }
        url
    }
}

fn position(url: &[u8], is_absolute: bool) -> Position {
    if url.is_empty() {
        return Position::Start;
    }
    if memchr::memchr2(b'?', b'#', url).is_some() {
        return Position::Query;
    }
    match authority_on(url).filter(|rest| is_absolute && !rest.contains(&b'/')) {
        Some([] | [.., b'.' | b'-' | b':' | b'[']) => Position::Host,
        Some(_) => Position::AfterHost,
        None => Position::Path,
    }
}

fn write_value(reference: &Reference, value: &[u8], position: Position, url: &mut Vec<u8>) {
    use Variable::*;
    let variable = &reference.variable;
    let is_whole_path = matches!(variable, Path | Target);
    // These are percent-encoded already, as the client spelled them.
    let is_path = is_whole_path || matches!(variable, PathRest | Match(_));
    let is_authority = matches!(variable, Host | Authority | ClientIp);
    let in_url = |b: u8| b.is_ascii_graphic() && !b"\"#<>\\`".contains(&b);
    if position == Position::AfterHost && !value.is_empty() {
        url.push(b'/');
    }
    match position {
        _ if reference.is_percent_encoded => Encoding::Percent.write(value, url),
        Position::Host if is_authority => Encoding::Authority.write(value, url),
        Position::Host if !is_whole_path => Encoding::Percent.write(value, url),
        Position::Query if *variable == Query => percent_encode(value, in_url, url),
        Position::Query if is_path => {
            percent_encode(value, |b| is_unreserved(b) || b"%/".contains(&b), url);
        }
        Position::Start | Position::Host => percent_encode(value, in_url, url),
        Position::AfterHost | Position::Path if is_path => {
            let after_slash = value.strip_prefix(b"/").filter(|_| url.ends_with(b"/"));
            percent_encode(after_slash.unwrap_or(value), in_url, url);
        }
        Position::AfterHost | Position::Path | Position::Query => {
            Encoding::Percent.write(value, url);
        }
    }
}

/// What follows `scheme://` or a leading `//`.
fn authority_on(url: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = url.split_at(memchr::memchr(b'/', url)?);
    let is_scheme = scheme.is_empty() || (scheme.ends_with(b":") && !scheme.contains(&b'?'));
    rest.strip_prefix(b"//").filter(|_| is_scheme)
}

/// For `?${request.query}` and `?a=b&${request.query}` when the request has no query.
fn without_empty_query(mut url: Vec<u8>) -> Vec<u8> {
    if let (_, [b'?'] | [b'?', .., b'&']) = split_query(&url) {
        url.pop();
    }
    url
}
