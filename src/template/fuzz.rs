//! Whatever a client sends, it stays text in a header, a URL and a page.

#![allow(clippy::unwrap_used, reason = "a panic is a finding")]

use std::borrow::Cow;

use url::Url;

use super::{Encoding, Reference, Template, Values, Variable};
use crate::fuzz::percent_decoded;
use crate::path::PathPattern;

/// Gives every variable what it can hold of the same bytes.
struct Client<'a>(&'a [u8]);

impl Values for Client<'_> {
    fn get(&self, variable: &Variable, _: Option<&PathPattern>) -> Cow<'_, [u8]> {
        let in_target = |b: &u8| *b > b' ' && !b"#\x7F".contains(b);
        let target = self.0.iter().copied().filter(in_target);
        let path = target.clone().take_while(|&b| b != b'?');
        match variable {
            Variable::Target => [b'/'].into_iter().chain(target).collect(),
            Variable::Path => [b'/'].into_iter().chain(path).collect(),
            Variable::PathRest => path.collect(),
            Variable::Query => target.collect(),
            _ => self.0.into(),
        }
    }
}

/// The input is a pattern, a line break, and what the client sends. In the pattern a capital letter
/// is a variable.
pub fn templates(input: &[u8]) {
    let Some((pattern, sent)) =
        memchr::memchr(b'\n', input).map(|at| (&input[..at], &input[at + 1..]))
    else {
        return;
    };
    let (client, after) = (Client(sent), |start| template(start, pattern));

    let header = after("").render(&client, Encoding::Header).into_owned();
    assert!(http::HeaderValue::from_bytes(&header).is_ok());
    let line = after("").render(&client, Encoding::Log).into_owned();
    assert!(line.iter().all(|b| (b' '..=b'~').contains(b) && *b != b'"'));
    let page = after("").render(&client, Encoding::Markup).into_owned();
    assert!(!page.iter().any(|b| b"<>\"'".contains(b)));
    let json = [b"\"", &*after("").render(&client, Encoding::Json), b"\""].concat();
    assert!(serde_json::from_slice::<String>(&json).is_ok());

    // A literal just after the host would be the operator's own way to lengthen it.
    let keeps_host = matches!(pattern, [b'T' | b'P' | b'/', ..] | [b'A'..=b'Z'] | []);
    for start in ["", "/", "https://example.com"] {
        let template = after(start);
        if template.is_absolute_url() == (start.len() > 1) && (keeps_host || start.len() < 2) {
            let location = String::from_utf8(template.render_location(&client).unwrap()).unwrap();
            let url = Url::parse("https://example.com/a/b")
                .unwrap()
                .join(&location);
            assert_eq!(url.unwrap().host_str(), Some("example.com"), "{location}");
        }
    }

    if let Some(target) = after("/inside/").render_target(&client, b"?a") {
        assert!(target.iter().all(u8::is_ascii_graphic) && target.starts_with(b"/inside/"));
        let path = percent_decoded(target.split(|&b| b == b'?').next().unwrap());
        let mut names = path.split(|b| b"/\\".contains(b));
        assert!(!names.any(|name| name == b".." || name.starts_with(b"..;")));
    }
}

/// Its literals are such as a configuration can have in a URL.
fn template(start: &str, pattern: &[u8]) -> Template {
    let mut template = Template::from(start);
    for &byte in pattern {
        let variable = match byte {
            b'T' => Variable::Target,
            b'P' => Variable::Path,
            b'R' => Variable::PathRest,
            b'Q' => Variable::Query,
            b'A'..=b'Z' => Variable::Parameter("q".into()),
            b'a'..=b'z' | b'/' | b'.' | b'?' | b'&' | b'=' | b'%' | b'2' | b':' | b';' | b'-' => {
                template.push_literal(char::from(byte).encode_utf8(&mut [0]));
                continue;
            }
            _ => continue,
        };
        template.push_variable(Reference {
            is_percent_encoded: byte == b'U',
            ..variable.into()
        });
    }
    template
}
