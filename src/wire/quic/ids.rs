//! Connection ids that say which process they belong to.

use std::sync::LazyLock;
use std::time::Duration;

use quinn::{ConnectionId, ConnectionIdGenerator};
use quinn_proto::{InvalidCid, RandomConnectionIdGenerator};

/// What all the ids of one process begin with. The rest is random, so none can be linked to another.
pub type Tag = [u8; 4];

const RANDOM_PART: usize = 8;
const LENGTH: usize = size_of::<Tag>() + RANDOM_PART;

pub static OWN_TAG: LazyLock<Tag> = LazyLock::new(|| {
    let random = random_part();
    std::array::from_fn(|index| random[index])
});

fn random_part() -> ConnectionId {
    RandomConnectionIdGenerator::new(RANDOM_PART).generate_cid()
}

pub struct Generator;

impl ConnectionIdGenerator for Generator {
    fn generate_cid(&mut self) -> ConnectionId {
        ConnectionId::new(&[&OWN_TAG[..], &random_part()].concat())
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        id.starts_with(&*OWN_TAG).then_some(()).ok_or(InvalidCid)
    }

    fn cid_len(&self) -> usize {
        LENGTH
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

/// That of the id which a packet is addressed to (RFC 8999, section 5).
pub fn tag_of(packet: &[u8]) -> Option<&Tag> {
    match packet {
        [0..0x80, id @ ..] => id.first_chunk(),
        [_, _, _, _, _, length, id @ ..] if usize::from(*length) == LENGTH => id.first_chunk(),
        _ => None,
    }
}
