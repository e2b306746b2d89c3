//! Where the access log goes, and in what form.

use super::backend_address::network_address;
use crate::config::error::{Problem, Result, ensure};
use crate::config::file::{self, Short};
use crate::config::scope::Scope;
use crate::config::value::{boolean, one_of};
use crate::config::{AccessLog, Address, LogFormat, LogTarget, Syslog};
use crate::template::{Phase, Template};

#[rustfmt::skip]
const FACILITIES: &[(&str, u8)] = &[
    ("user", 1), ("daemon", 3), ("local0", 16), ("local1", 17), ("local2", 18), ("local3", 19),
    ("local4", 20), ("local5", 21), ("local6", 22), ("local7", 23),
];

pub fn access_log(section: Short<file::AccessLog>, scope: &Scope) -> Result<AccessLog> {
    let lengthen = |to: crate::config::yaml::Text| file::AccessLog {
        to: to.into(),
        ..Default::default()
    };
    let section = section.0.map(|it| it.section(lengthen)).transpose()?;
    let file::AccessLog { to, format } = section.map(|it| it.value).unwrap_or_default();
    Ok(AccessLog {
        to: scope.or(&to, "stdout", |text| target(text, scope))?,
        format: match &format.0 {
            Some(text) => scope.template(text, Phase::Log, self::format)?,
            None => LogFormat::Combined,
        },
    })
}

fn target(text: &str, scope: &Scope) -> Result<LogTarget> {
    if let Some(rest) = text.strip_prefix("syslog://") {
        return syslog(rest).map(LogTarget::Syslog);
    }
    match (&*text.to_ascii_lowercase(), boolean(text)) {
        ("stdout", _) | (_, Ok(true)) => Ok(LogTarget::Stdout),
        ("none", _) | (_, Ok(false)) => Ok(LogTarget::None),
        ("stderr", _) => Err(Problem::new("expected `stdout`, `none` or a path")
            .help("for a file of this name, put `./` in front")),
        (name, _) => {
            if name.contains("://") || matches!(name, "json" | "combined") {
                let advice =
                    "a format goes under `format`, and the only kind of URL is `syslog://`";
                scope.warn_here(Problem::new("this is the name of a file here").help(advice));
            }
            if name == "syslog" || name.starts_with("syslog:") {
                let advice = "for syslog, write `syslog://HOST:PORT` or `syslog:///dev/log`";
                scope.warn_here(Problem::new("this is the name of a file here").help(advice));
            }
            scope.path(text).map(LogTarget::File)
        }
    }
}

/// A host or the path of a socket, and then perhaps `?facility=…&tag=…`.
fn syslog(text: &str) -> Result<Syslog> {
    let (server, query) = text.split_once('?').unwrap_or((text, ""));
    let mut syslog = Syslog {
        server: match server.starts_with('/') {
            true => Address::Unix(server.into()),
            false => network_address(server, Some(514))?,
        },
        facility: one_of(FACILITIES)("local7")?,
        tag: "cirque".into(),
    };
    for option in query.split_terminator('&') {
        match option.split_once('=') {
            Some(("facility", name)) => syslog.facility = one_of(FACILITIES)(name)?,
            Some(("tag", tag)) => {
                let is_word = tag
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
                let is_valid = is_word && (1..=32).contains(&tag.len());
                ensure(is_valid, "a tag is up to 32 letters, digits, `-` and `_`")?;
                syslog.tag = tag.into();
            }
            _ => {
                return Err(Problem::new(
                    "the options are `facility=NAME` and `tag=NAME`",
                ));
            }
        }
    }
    Ok(syslog)
}

fn format(mut template: Template) -> Result<LogFormat> {
    template.trim();
    if let Some(name) = template.as_literal() {
        let named = [("combined", LogFormat::Combined), ("json", LogFormat::Json)];
        let advice = "a format of your own has variables, as in `${client.ip} ${response.status}`";
        return one_of(&named)(name).map_err(|problem| problem.help(advice));
    }
    let is_one_line = !(template.outline()).contains(|c: char| c.is_control() && c != '\t');
    ensure(
        is_one_line,
        "a format is one line; in YAML, `>-` joins several",
    )?;
    Ok(LogFormat::Template(template))
}
