//! The kinds of value that many keys share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU32, NonZeroUsize};
use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;
use url::Url;

use super::Secret;
use super::error::{Problem, Result, ensure};
use crate::template::{Phase, Reference, Variable};

/// `1y` to `humantime`. The bound keeps `Instant + duration` from overflowing.
const YEAR: Duration = Duration::from_secs(31_557_600);
pub const MAX_COUNT: u32 = 1_000_000_000;
const MAX_NAME: usize = 255;

pub fn boolean(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err(Problem::new("expected `true` or `false`")),
    }
}

pub fn one_of<T: Clone>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T> {
    move |text| match choices
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text.trim()))
    {
        Some((_, choice)) => Ok(choice.clone()),
        None => {
            Err(Problem::new("unknown value").suggest(text, choices.iter().map(|(name, _)| *name)))
        }
    }
}

pub fn number<T: TryFrom<u32>>(range: RangeInclusive<u32>) -> impl Fn(&str) -> Result<T> {
    move |text| {
        let number = text.trim().replace('_', "").parse().ok();
        number
            .filter(|number| range.contains(number))
            .and_then(|number| T::try_from(number).ok())
            .ok_or_else(|| {
                Problem::new(format!(
                    "expected a whole number from {} to {}",
                    range.start(),
                    range.end()
                ))
            })
    }
}

pub fn count(text: &str) -> Result<NonZeroU32> {
    number(1..=MAX_COUNT)(text)
}

/// Zero is `None`.
pub fn count_or_zero(text: &str) -> Result<Option<NonZeroU32>> {
    number(0..=MAX_COUNT)(text).map(NonZeroU32::new)
}

pub fn capacity(text: &str) -> Result<NonZeroUsize> {
    count(text)?
        .try_into()
        .map_err(|_| Problem::new("too large for this platform"))
}

pub fn duration_or_zero(text: &str) -> Result<Duration> {
    const UNITS: &str = "write it like `250ms`, `30s`, `10m`, `1h` or `7d`";
    let text = text.trim();
    if text != "0" && text.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        return Err(Problem::new("the duration has no unit").help(UNITS));
    }
    if text.contains('M') {
        return Err(Problem::new("`M` could be minutes or months").help(UNITS));
    }
    // `humantime` can panic on a sum near 2^64 seconds, which so few digits cannot reach.
    ensure(
        text.bytes().filter(u8::is_ascii_digit).count() <= 11,
        "a duration has at most 11 digits",
    )?;
    let duration = humantime::parse_duration(text)
        .map_err(|_| Problem::new("expected a duration").help(UNITS))?;
    ensure(duration <= YEAR, "a duration is at most 1 year")?;
    Ok(duration)
}

pub fn duration(text: &str) -> Result<Duration> {
    let duration = duration_or_zero(text)?;
    ensure(
        duration >= Duration::from_millis(1),
        "this duration must be at least 1ms",
    )?;
    Ok(duration)
}

pub fn size(text: &str) -> Result<u64> {
    let size: ByteSize = text.trim().parse().map_err(|_| {
        Problem::new("expected a size").help("write it like `512B`, `64KiB`, `16MiB` or `1GiB`")
    })?;
    ensure(size.0 > 0, "this size cannot be zero")?;
    Ok(size.0)
}

pub fn is_off(text: &str) -> bool {
    matches!(boolean(text), Ok(false))
}

pub fn redirect_status(text: &str) -> Result<u16> {
    match text.trim().parse() {
        Ok(status @ (301..=303 | 307 | 308)) => Ok(status),
        _ => Err(Problem::new("expected 301, 302, 303, 307 or 308")),
    }
}

pub fn socket_address(text: &str) -> Result<SocketAddr> {
    text.trim().parse().map_err(|_| {
        Problem::new("expected an IP address and a port, like `127.0.0.1:8080` or `[::1]:8080`")
    })
}

/// An address to listen on. A port alone is on every IPv4 address, as in nginx and HAProxy.
pub fn listen_address(text: &str) -> Result<SocketAddr> {
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("", text.trim()));
    let ip = match &*host.to_ascii_lowercase() {
        "" | "*" => Some(Ipv4Addr::UNSPECIFIED),
        "localhost" => Some(Ipv4Addr::LOCALHOST),
        _ => None,
    };
    match ip.zip(port.parse().ok()) {
        Some(address) => Ok(address.into()),
        None => socket_address(text).map_err(|problem| {
            problem.help("a port alone, or `localhost` with a port, will do too")
        }),
    }
}

pub fn network(text: &str) -> Result<IpNet> {
    let network = (text.parse()).or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network
        .map(|network| network.trunc())
        .map_err(|_| Problem::new("expected an IP address or a CIDR, like `10.0.0.0/8`"))
}

/// A code, a class such as `5xx`, or a range.
pub fn status_range(text: &str) -> Result<RangeInclusive<u16>> {
    let code = |text: &str| (text.trim().parse().ok()).filter(|code| (100..=599).contains(code));
    let range = match text.to_ascii_lowercase().strip_suffix("xx") {
        Some(class) => code(&format!("{class}00")).map(|first| first..=first + 99),
        None => {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            code(first)
                .zip(code(last))
                .map(|(first, last)| first..=last)
        }
    };
    range.filter(|range| !range.is_empty()).ok_or_else(|| {
        Problem::new(
            "expected a status from 100 to 599, a class like `2xx`, or a range like `200-299`",
        )
    })
}

/// What stands between `${` and `}`: a name, perhaps `:-` and a fallback, and perhaps `|url`.
pub fn variable(text: &str, phase: Option<Phase>) -> Result<Reference> {
    const LITERAL: &str = "write `$${` for a literal `${`";
    let refused = || Problem::new("this key takes no variables of the request").help(LITERAL);
    let phase = phase.ok_or_else(refused)?;
    let (text, filter) = match text.rsplit_once('|') {
        Some((text, filter)) => (text, Some(filter)),
        None => (text, None),
    };
    let (name, fallback) = text.split_once(":-").unwrap_or((text, ""));
    ensure(
        filter.is_none_or(|it| it == "url"),
        "the only filter is `|url`",
    )?;
    let is_word = name
        .chars()
        .all(|c| is_token_character(c) && c != '|' || "[]".contains(c));
    let variable = Variable::named(name).filter(|_| is_word).ok_or_else(|| {
        let problem = Problem::new("unknown variable");
        (problem.suggest(name, Variable::NAMES.iter().copied())).help(LITERAL)
    })?;
    if variable.phase() > phase {
        return Err(Problem::new(format!(
            "`{variable}` is not known yet when this key is used"
        )));
    }
    Ok(Reference {
        variable,
        fallback: fallback.into(),
        is_percent_encoded: filter.is_some(),
    })
}

/// Safe as it is in a segment of a URL, a log line and a metric label.
pub fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-_.:[]".contains(character)
}

/// A name for something that has none of its own, or whose own comes from outside.
pub fn safe_name(text: &str) -> String {
    let safe = |character| {
        if is_name_character(character) {
            character
        } else {
            '_'
        }
    };
    text.chars().take(MAX_NAME).map(safe).collect()
}

pub fn name(text: &str) -> Result<String> {
    ensure(
        text.chars().all(is_name_character),
        "a name may hold only ASCII letters, digits and `-_.:[]`",
    )?;
    ensure(!matches!(text, "." | ".."), "a name cannot be `.` or `..`")?;
    ensure(text.len() <= MAX_NAME, "a name is at most 255 characters")?;
    Ok(text.into())
}

pub fn is_token_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(character)
}

/// The name of a header or a cookie.
pub fn token(text: &str) -> Result<String> {
    ensure(
        text.chars().all(is_token_character) && text.len() <= MAX_NAME,
        "not a valid header or cookie name",
    )?;
    Ok(text.into())
}

/// In upper case.
pub fn method(text: &str) -> Result<String> {
    let advice = "write several as a list: `[GET, POST]`";
    (token(text)
        .ok()
        .filter(|it| !it.contains('|'))
        .map(|it| it.to_ascii_uppercase()))
    .ok_or_else(|| Problem::new("expected a method").help(advice))
}

/// In lower case, without its trailing dot.
pub fn host_name(text: &str) -> Result<String> {
    ensure(
        text.is_ascii(),
        "write an international host name in its `xn--` form",
    )?;
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    ensure(
        name.len() <= 253 && name.split('.').all(is_label),
        "not a valid host name",
    )?;
    Ok(name.to_ascii_lowercase())
}

pub fn is_host_name(text: &str) -> bool {
    host_name(text).is_ok()
}

/// A host name or an IP address, with its port if it has one. IPv6 keeps its brackets.
pub fn authority(text: &str) -> Result<(String, Option<u16>)> {
    ensure(
        !text.contains(|c: char| c.is_whitespace() || c == '+'),
        "not a valid host name",
    )?;
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, Some(port)),
        _ => (text, None),
    };
    let bracketed = host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'));
    let host = match bracketed.map(str::parse::<Ipv6Addr>) {
        Some(Ok(address)) => format!("[{address}]"),
        _ => host_name(host)?,
    };
    let port = port
        .map(number(1..=65_535))
        .transpose()
        .map_err(|_| Problem::new("a port is from 1 to 65535"))?;
    Ok((host, port))
}

/// Of an HTTP server that Cirque calls.
pub fn http_url(text: &str) -> Result<Url> {
    let url = Url::parse(text).map_err(|cause| Problem::new(format!("not a URL: {cause}")))?;
    ensure(
        matches!(url.scheme(), "http" | "https"),
        "expected an `http://` or `https://` URL",
    )?;
    ensure(
        url.username().is_empty() && url.password().is_none(),
        "this URL takes no user or password",
    )?;
    Ok(url)
}

pub fn request_target(text: &str) -> Result<String> {
    ensure(text.starts_with('/'), "a path starts with `/`")?;
    let is_valid = text.bytes().all(|b| b.is_ascii_graphic() && b != b'#')
        && text.parse::<http::uri::PathAndQuery>().is_ok();
    ensure(
        is_valid,
        "not valid in a request line; percent-encode spaces, `#` and non-ASCII text",
    )?;
    Ok(text.into())
}

pub fn host_header(text: &str) -> Result<String> {
    authority(text).map(|_| text.into())
}

pub fn header_value(text: &str) -> Result<String> {
    let value = text.trim();
    ensure(
        http::HeaderValue::from_str(value).is_ok(),
        "a header's value cannot hold line breaks or control characters",
    )?;
    Ok(value.into())
}

pub fn media_type(text: &str) -> Result<String> {
    let essence = text.split(';').next().unwrap_or_default().trim();
    let (kind, subtype) = essence.split_once('/').unwrap_or_default();
    let is_token = |part: &str| !part.is_empty() && token(part).is_ok();
    ensure(
        is_token(kind) && is_token(subtype),
        "expected a media type, like `application/json`",
    )?;
    header_value(text)
}

/// Trimmed, because a token that came from a file tends to end in a newline.
pub fn bearer_token(text: &str) -> Result<Secret> {
    let token = text.trim();
    ensure(
        token.bytes().all(|byte| byte.is_ascii_graphic()),
        "a token may hold only printable ASCII, without spaces",
    )?;
    Ok(Secret::new(token))
}
