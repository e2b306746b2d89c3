//! The names of fields that are told apart without a search.

macro_rules! known_names {
    ($($variant:ident = $name:literal,)*) => {
        /// The names that policy asks for on every request, recognised once, when the head is read.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Known {
            $($variant,)*
            Other,
        }

        const NAMES: &[(&[u8], Known)] = &[$(($name, Known::$variant)),*];
    };
}

known_names! {
    AcceptEncoding = b"accept-encoding",
    Authorization = b"authorization",
    CacheControl = b"cache-control",
    ClientCert = b"client-cert",
    ClientCertChain = b"client-cert-chain",
    Connection = b"connection",
    ContentLength = b"content-length",
    ContentType = b"content-type",
    Cookie = b"cookie",
    Date = b"date",
    Expect = b"expect",
    Forwarded = b"forwarded",
    Host = b"host",
    Http2Settings = b"http2-settings",
    IfMatch = b"if-match",
    IfModifiedSince = b"if-modified-since",
    IfNoneMatch = b"if-none-match",
    IfRange = b"if-range",
    IfUnmodifiedSince = b"if-unmodified-since",
    KeepAlive = b"keep-alive",
    ProxyAuthenticate = b"proxy-authenticate",
    ProxyAuthorization = b"proxy-authorization",
    ProxyConnection = b"proxy-connection",
    Range = b"range",
    SetCookie = b"set-cookie",
    Te = b"te",
    Trailer = b"trailer",
    TransferEncoding = b"transfer-encoding",
    Upgrade = b"upgrade",
    XForwardedFor = b"x-forwarded-for",
    XForwardedHost = b"x-forwarded-host",
    XForwardedProto = b"x-forwarded-proto",
    XRealIp = b"x-real-ip",
    XRequestId = b"x-request-id",
}

/// The one known name that a name can be, by its [`slot`].
static BY_SLOT: [Known; SLOTS] = {
    let mut table = [Known::Other; SLOTS];
    let mut index = 0;
    while index < NAMES.len() {
        let (name, known) = NAMES[index];
        assert!(
            matches!(table[slot(name)], Known::Other),
            "two names share a slot: choose other factors"
        );
        table[slot(name)] = known;
        index += 1;
    }
    table
};
const SLOTS: usize = 128;

const fn slot(name: &[u8]) -> usize {
    let (Some(first), Some(last)) = (name.first(), name.last()) else {
        return 0;
    };
    (2 * name.len() + 6 * (*first | 0x20) as usize + (*last | 0x20) as usize) % SLOTS
}

/// Ignores case with no branch for each byte, which is sound for a name that is a token.
fn is_spelled(name: &[u8], lower_case: &[u8]) -> bool {
    let pairs = name.iter().zip(lower_case);
    name.len() == lower_case.len() && pairs.fold(0, |odd, (a, b)| odd | ((a | 0x20) ^ b)) == 0
}

impl Known {
    pub fn of(name: &[u8]) -> Self {
        match NAMES.get(BY_SLOT[slot(name)] as usize) {
            Some(&(spelling, known)) if is_spelled(name, spelling) => known,
            _ => Self::Other,
        }
    }

    pub(super) fn bit(self) -> u64 {
        1 << self as u64
    }

    pub fn is_hop_by_hop(self) -> bool {
        matches!(
            self,
            Self::Connection
                | Self::ContentLength
                | Self::Http2Settings
                | Self::KeepAlive
                | Self::ProxyAuthenticate
                | Self::ProxyAuthorization
                | Self::ProxyConnection
                | Self::Te
                | Self::Trailer
                | Self::TransferEncoding
                | Self::Upgrade
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_known_in_any_case_and_by_every_letter() {
        for &(name, known) in NAMES {
            assert_eq!(Known::of(name), known);
            assert_eq!(Known::of(&name.to_ascii_uppercase()), known);
            for index in 0..name.len() {
                let mut other = name.to_vec();
                other[index] = b'~';
                assert_eq!(Known::of(&other), Known::Other);
            }
        }
        assert_eq!(Known::of(b""), Known::Other);
    }
}
