//! What a client asks for, read before either library is given its hello.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use super::suites::Curve;
use crate::wire::BufSocket;

/// The type of the record that a TLS client begins with.
pub const HANDSHAKE_RECORD: u8 = 22;
const RECORD_HEAD: usize = 5;
const MESSAGE_HEAD: usize = 4;
/// A longer hello is not looked at.
pub(super) const MAX_HELLO: usize = 64 * 1024;

const SERVER_NAME: u16 = 0;
const MAX_FRAGMENT_LENGTH: u16 = 1;
const SUPPORTED_GROUPS: u16 = 10;
const SIGNATURE_ALGORITHMS: u16 = 13;
const ALPN: u16 = 16;
const SUPPORTED_VERSIONS: u16 = 43;
const KEY_SHARE: u16 = 51;

const TLS13: u16 = 0x0304;
/// The signature schemes of a key that is for RSA-PSS alone.
const PSS_KEYS: RangeInclusive<u16> = 0x0809..=0x080b;

/// It is empty for one that cannot be read, which is left to the libraries to judge.
#[derive(Debug, Default, PartialEq)]
pub struct Hello {
    /// In lower case, with no trailing dot.
    pub name: Option<String>,
    protocols: Vec<u8>,
    /// It has small buffers, and rustls would send it records that they cannot hold.
    pub(super) limits_records: bool,
    pub(super) has_tls13: bool,
    pub(super) signature_schemes: Vec<u16>,
    pub(super) groups: Vec<u16>,
    /// The first that it has sent a key for, or else the first that it lists.
    pub(super) curve: Curve,
    /// How many bytes its records take on a TCP connection.
    pub(super) length: usize,
}

impl Hello {
    /// Consumes nothing.
    pub async fn peek(socket: &mut BufSocket) -> Self {
        Self::peek_records(socket).await.unwrap_or_default()
    }

    async fn peek_records(socket: &mut BufSocket) -> Option<Self> {
        let (mut earlier, mut end) = (Vec::new(), 0);
        // A client that speaks no TLS may send less than a record's head, and then wait.
        (socket.has_more_than(0).await && socket.unread()[0] == HANDSHAKE_RECORD).then_some(())?;
        while end < MAX_HELLO && socket.has_more_than(end + RECORD_HEAD - 1).await {
            let &[HANDSHAKE_RECORD, _, _, high, low, ..] = &socket.unread()[end..] else {
                break;
            };
            let start = end + RECORD_HEAD;
            end = start + usize::from(u16::from_be_bytes([high, low]));
            let has_record = socket.has_more_than(end - 1).await;
            let record = has_record.then(|| &socket.unread()[start..end])?;
            let message = match earlier.is_empty() {
                true => Cow::Borrowed(record),
                false => {
                    earlier.extend(record);
                    Cow::Owned(std::mem::take(&mut earlier))
                }
            };
            if is_whole(&message) {
                return Some(Self {
                    length: end,
                    ..Self::parse(&message)?
                });
            }
            earlier = message.into_owned();
        }
        None
    }

    /// For the handshake message alone, as QUIC carries it.
    pub(super) fn parse(message: &[u8]) -> Option<Self> {
        let mut rest = vector::<3>(&mut message.strip_prefix(&[1])?)?;
        // The version and the random, the session id, the suites, and the compression methods.
        rest = rest.get(34..)?;
        vector::<1>(&mut rest)
            .and(vector::<2>(&mut rest))
            .and(vector::<1>(&mut rest))?;
        let (mut extensions, mut hello) = (vector::<2>(&mut rest)?, Self::default());
        let mut shared = None;
        while let Some((kind, after)) = extensions.split_first_chunk() {
            extensions = after;
            let mut data = vector::<2>(&mut extensions)?;
            match u16::from_be_bytes(*kind) {
                SERVER_NAME => hello.name = host_name(data),
                MAX_FRAGMENT_LENGTH => hello.limits_records = true,
                ALPN => hello.protocols = vector::<2>(&mut data)?.into(),
                SUPPORTED_GROUPS => hello.groups = numbers(vector::<2>(&mut data)?).collect(),
                KEY_SHARE => {
                    shared = shared_groups(vector::<2>(&mut data)?).find_map(Curve::numbered)
                }
                SUPPORTED_VERSIONS => {
                    hello.has_tls13 = numbers(vector::<1>(&mut data)?).any(|it| it == TLS13)
                }
                SIGNATURE_ALGORITHMS => {
                    hello.signature_schemes = numbers(vector::<2>(&mut data)?).collect()
                }
                _ => {}
            }
        }
        let listed = || hello.groups.iter().copied().find_map(Curve::numbered);
        hello.curve = shared.or_else(listed).unwrap_or_default();
        Some(hello)
    }

    /// Whether it knows keys that are for RSA-PSS alone.
    pub(super) fn knows_pss_keys(&self) -> bool {
        self.signature_schemes
            .iter()
            .any(|it| PSS_KEYS.contains(it))
    }

    pub fn offers(&self, protocol: &[u8]) -> bool {
        protocols_in(&self.protocols).any(|it| it == protocol)
    }
}

/// The names in a list of ALPN's.
pub(super) fn protocols_in(mut list: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || vector::<1>(&mut list))
}

/// Whether these bytes hold all of the handshake message that they begin with.
pub(super) fn is_whole(message: &[u8]) -> bool {
    message.len() >= MESSAGE_HEAD && vector::<3>(&mut &message[1..]).is_some()
}

fn host_name(mut extension: &[u8]) -> Option<String> {
    let mut entry = vector::<2>(&mut extension)?.strip_prefix(&[0])?;
    let name = str::from_utf8(vector::<2>(&mut entry)?).ok()?;
    Some(name.trim_end_matches('.').to_ascii_lowercase())
}

fn numbers(list: &[u8]) -> impl Iterator<Item = u16> {
    list.as_chunks().0.iter().copied().map(u16::from_be_bytes)
}

fn shared_groups(mut shares: &[u8]) -> impl Iterator<Item = u16> {
    std::iter::from_fn(move || {
        let group;
        (group, shares) = shares.split_first_chunk()?;
        vector::<2>(&mut shares).map(|_| u16::from_be_bytes(*group))
    })
}

/// Takes bytes that follow their own length, which is written in `N` bytes.
fn vector<'a, const N: usize>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, after) = rest.split_first_chunk::<N>()?;
    let length = (length.iter()).fold(0, |sum, byte| sum << 8 | usize::from(*byte));
    let (taken, after) = after.split_at_checked(length)?;
    *rest = after;
    Some(taken)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rustls::{ClientConfig, ClientConnection, RootCertStore};
    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;

    use super::*;
    use crate::wire::Socket;

    fn message() -> Vec<u8> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let mut config = (builder
            .unwrap()
            .with_root_certificates(RootCertStore::empty()))
        .with_no_client_auth();
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        let (name, mut record) = ("Shop.test".try_into().unwrap(), Vec::new());
        let mut client = ClientConnection::new(config.into(), name).unwrap();
        client.write_tls(&mut record).unwrap();
        record.split_off(RECORD_HEAD)
    }

    #[tokio::test]
    async fn a_hello_is_the_same_in_records_of_any_size() {
        for size in [1, 3, 100, 16_384] {
            let record =
                |it: &[u8]| [&[22, 3, 1], &(it.len() as u16).to_be_bytes()[..], it].concat();
            let records: Vec<_> = message().chunks(size).flat_map(record).collect();
            let (mut client, server) = UnixStream::pair().unwrap();
            client.write_all(&records).await.unwrap();

            let hello = Hello::peek(&mut BufSocket::new(Socket::Unix(server))).await;

            assert_eq!(
                (hello.name.as_deref(), hello.length),
                (Some("shop.test"), records.len())
            );
            assert!(hello.offers(b"http/1.1") && !hello.offers(b"http"));
        }
    }

    #[test]
    fn a_cut_hello_is_not_read_and_a_damaged_one_yields_only_its_own_bytes() {
        let whole = message();
        for at in 0..whole.len() {
            assert_eq!(Hello::parse(&whole[..at]), None);
            for byte in [0, 1, 0xff] {
                let mut damaged = whole.clone();
                damaged[at] = byte;
                let name = Hello::parse(&damaged)
                    .and_then(|it| it.name)
                    .unwrap_or_default();
                assert!(
                    memchr::memmem::find(&damaged.to_ascii_lowercase(), name.as_bytes()).is_some()
                );
            }
        }
    }
}
