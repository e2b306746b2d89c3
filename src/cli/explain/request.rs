//! From flags like curl's to the head that a client would send.
//!
//! Nothing is tidied on the way, so that the balancer's own code judges it. An error quotes no
//! value, which could be a secret.

use std::net::IpAddr;

use clap::{Args, ValueHint};
use http::{Method, Uri};

use crate::proxy::explain::{Head, Question};
use crate::wire::Response;
use crate::wire::http2::CONNECTION_FIELDS;

#[derive(Args)]
pub struct Request {
    /// Such as https://example.com/a?b or tcp://db.example.com:5432; without a scheme it is http, and without a host, localhost
    #[arg(value_hint = ValueHint::Url)]
    url: String,
    /// The request's method
    #[arg(short = 'X', long, visible_alias = "request", default_value = "GET")]
    method: Method,
    /// A header, as 'Name: value'; may be repeated. Content-Length stands for a body
    #[arg(short = 'H', long)]
    header: Vec<String>,
    /// The address that the connection comes from
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    from: IpAddr,
    /// The name of the listener that it comes by, if the URL's scheme and port do not tell
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// Send it as HTTP/2, in place of HTTP/1.1
    #[arg(long)]
    http2: bool,
    /// Send it as HTTP/1.0
    #[arg(long = "http1.0", conflicts_with = "http2")]
    http10: bool,
    /// A status that the backend answers with, to see whether the cache would store that
    #[arg(long, value_name = "STATUS", value_parser = clap::value_parser!(u16).range(200..600))]
    response_status: Option<u16>,
    /// A header of that answer, as 'Name: value'; may be repeated
    #[arg(long, value_name = "HEADER")]
    response_header: Vec<String>,
}

struct Url<'a> {
    over_tls: bool,
    is_tcp: bool,
    authority: &'a str,
    target: String,
}

type Field<'a> = (&'a str, &'a str);

impl Request {
    pub fn question(&self) -> Result<Question, &'static str> {
        let url = Url::parse(&self.url)?;
        let fields = self.header.iter().map(|line| field(line));
        let fields = fields.collect::<Result<Vec<_>, _>>()?;
        Ok(Question {
            head: match self.http2 {
                true => self.http2_head(&url, &fields)?,
                false => self.http1_head(&url, &fields),
            },
            peer: self.from,
            over_tls: url.over_tls,
            is_tcp: url.is_tcp,
            listener: self.listener.clone(),
            answer: self.answer()?,
        })
    }

    fn answer(&self) -> Result<Option<Response>, &'static str> {
        if self.response_status.is_none() && self.response_header.is_empty() {
            return Ok(None);
        }
        let mut head = format!("HTTP/1.1 {} \r\n", self.response_status.unwrap_or(200));
        let invalid = "--response-header takes 'Name: value', as HTTP allows it";
        for line in &self.response_header {
            let (name, value) = field(line).map_err(|_| invalid)?;
            head.extend([name, ": ", value, "\r\n"]);
        }
        let parsed = Response::parse((head + "\r\n").as_bytes(), &self.method);
        Ok(Some(parsed.ok().flatten().ok_or(invalid)?.0))
    }

    fn http1_head(&self, url: &Url, fields: &[Field]) -> Head {
        let minor = u8::from(!self.http10);
        let mut head = format!("{} {} HTTP/1.{minor}\r\n", self.method, url.target);
        let host = named(fields, "host").is_none();
        for (name, value) in host.then_some(("Host", url.authority)).iter().chain(fields) {
            head.extend([name, ": ", value, "\r\n"]);
        }
        Head::Http1((head + "\r\n").into())
    }

    fn http2_head(&self, url: &Url, fields: &[Field]) -> Result<Head, &'static str> {
        if CONNECTION_FIELDS
            .iter()
            .any(|it| named(fields, it).is_some())
        {
            return Err(
                "HTTP/2 has no Connection, Keep-Alive, Transfer-Encoding or Upgrade header",
            );
        }
        let uri = Uri::builder()
            .scheme(if url.over_tls { "https" } else { "http" })
            .authority(named(fields, "host").unwrap_or(url.authority))
            .path_and_query(&url.target);
        let uri = uri.build().map_err(|_| "HTTP/2 cannot carry this URL")?;
        let head = http::Request::builder().method(&self.method).uri(uri);
        let others = fields
            .iter()
            .filter(|it| !it.0.eq_ignore_ascii_case("host"));
        let head = others.fold(head, |head, (name, value)| head.header(*name, *value));
        let head = head.body(()).map_err(|_| "HTTP/2 cannot carry a header")?;
        Ok(Head::Http2 {
            head: Box::new(head.into_parts().0),
            has_body: named(fields, "content-length").is_some_and(|length| length != "0"),
        })
    }
}

impl<'a> Url<'a> {
    fn parse(url: &'a str) -> Result<Self, &'static str> {
        if url.is_empty() || url.contains(|c: char| c == ' ' || c.is_control()) {
            return Err("give a URL, with its spaces and control characters percent-encoded");
        }
        let url = url.split('#').next().unwrap_or(url);
        let scheme = url.split_once("://");
        let scheme = scheme.filter(|(scheme, _)| !scheme.contains(['/', '?']));
        let (scheme, rest) = scheme.unwrap_or(("http", url));
        let [is_plain, over_tls, is_tcp] =
            ["http", "https", "tcp"].map(|it| scheme.eq_ignore_ascii_case(it));
        if !(is_plain || over_tls || is_tcp) {
            return Err("the URL's scheme must be http, https or tcp");
        }
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err("give credentials with -H 'Authorization: ...', not in the URL");
        }
        Ok(Self {
            over_tls,
            is_tcp,
            authority: match authority {
                "" => "localhost",
                given => given,
            },
            target: format!("/{}", target.strip_prefix('/').unwrap_or(target)),
        })
    }
}

fn field(line: &str) -> Result<Field<'_>, &'static str> {
    let field = line.split_once(':');
    let (name, value) = field
        .filter(|(name, _)| !name.is_empty() && !line.contains(['\r', '\n']))
        .ok_or("-H takes 'Name: value', on one line")?;
    Ok((name, value.trim_matches([' ', '\t'])))
}

fn named<'a>(fields: &[Field<'a>], name: &str) -> Option<&'a str> {
    let found = fields.iter().find(|it| it.0.eq_ignore_ascii_case(name));
    found.map(|(_, value)| *value)
}
