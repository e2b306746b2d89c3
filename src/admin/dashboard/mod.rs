//! The dashboard's files, built into the binary as they are written.

use http::StatusCode;

use crate::wire::Reply;

/// Nothing from elsewhere, nothing inline, no framing, and no way from a string to markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! built_in {
    ($name:literal, $content_type:expr) => {
        File {
            name: $name,
            content_type: $content_type,
            text: include_str!($name),
        }
    };
}

static PAGE: File = built_in!("index.html", "text/html; charset=utf-8");
static PARTS: &[File] = &[
    built_in!("icon.svg", "image/svg+xml"),
    built_in!("style.css", "text/css; charset=utf-8"),
    built_in!("api.js", SCRIPT),
    built_in!("backend.js", SCRIPT),
    built_in!("certificates.js", SCRIPT),
    built_in!("chart.js", SCRIPT),
    built_in!("dom.js", SCRIPT),
    built_in!("format.js", SCRIPT),
    built_in!("history.js", SCRIPT),
    built_in!("main.js", SCRIPT),
    built_in!("panels.js", SCRIPT),
    built_in!("pools.js", SCRIPT),
    built_in!("tools.js", SCRIPT),
];

pub struct File {
    name: &'static str,
    content_type: &'static str,
    text: &'static str,
}

impl File {
    pub fn at(path: &[&str]) -> Option<&'static Self> {
        match path {
            [] | [""] => Some(&PAGE),
            ["dashboard", name] => PARTS.iter().find(|file| file.name == *name),
            _ => None,
        }
    }

    pub fn reply(&self) -> Reply {
        Reply::new(StatusCode::OK, self.content_type, self.text)
            .with("Content-Security-Policy", POLICY)
            .with("Cross-Origin-Opener-Policy", "same-origin")
    }
}
