//! Content codings, and which of them a client accepts.

use super::{Known, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Brotli,
    Zstd,
}

impl Coding {
    /// The last is preferred when a client has no preference.
    pub const ALL: [Self; 3] = [Self::Gzip, Self::Brotli, Self::Zstd];

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
        }
    }

    /// Of a file that is compressed with it.
    pub fn extension(self) -> &'static str {
        match self {
            Self::Gzip => "gz",
            Self::Brotli => "br",
            Self::Zstd => "zst",
        }
    }

    /// The best first.
    pub fn accepted_by(request: &Request) -> impl Iterator<Item = Self> + use<> {
        let (mut stated, mut any, mut identity) = ([None; 3], None, None);
        for (name, quality) in request.fields.list(Known::AcceptEncoding).filter_map(offer) {
            let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
            let slot = match Self::ALL.iter().position(|coding| is(coding.name())) {
                Some(index) => &mut stated[index],
                None if is("*") => &mut any,
                None if is("identity") => &mut identity,
                None => continue,
            };
            slot.get_or_insert(quality);
        }
        let mut rated = Self::ALL.map(|coding| {
            // `*` promises less than it says, so only the oldest coding is sent on its word.
            let quality = stated[coding as usize].or(any.filter(|_| coding == Self::Gzip));
            (coding, quality.unwrap_or(0.0))
        });
        rated.sort_by(|a, b| a.1.total_cmp(&b.1));
        let least = identity.unwrap_or(0.0);
        let accepted =
            move |(coding, quality)| (quality > 0.0 && quality >= least).then_some(coding);
        rated.into_iter().rev().filter_map(accepted)
    }
}

fn offer(member: &[u8]) -> Option<(&[u8], f32)> {
    let mut parts = member.split(|&b| b == b';').map(<[u8]>::trim_ascii);
    let name = parts.next()?;
    match parts.find(|part| matches!(part, [b'q' | b'Q', b'=', ..])) {
        Some(quality) => Some((name, str::from_utf8(&quality[2..]).ok()?.parse().ok()?)),
        None => Some((name, 1.0)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_coding_is_the_best_that_the_client_accepts() {
        for (accepted, chosen) in [
            ("gzip, deflate, br, zstd", Some(Coding::Zstd)),
            ("GZIP, br;q=0.5", Some(Coding::Gzip)),
            ("zstd;q=0, br ; q=0.1", Some(Coding::Brotli)),
            ("*", Some(Coding::Gzip)),
            ("gzip;q=0, *", None),
            ("identity, gzip;q=0.5", None),
            ("deflate, gzip;q=x", None),
        ] {
            let head = format!("GET / HTTP/1.0\r\nAccept-Encoding: {accepted}\r\n\r\n");
            let (request, _) = Request::parse(head.as_bytes()).unwrap().unwrap();
            assert_eq!(Coding::accepted_by(&request).next(), chosen, "{accepted}");
        }
    }
}
