//! A choice on which replicas agree without asking each other.

use std::cmp::Reverse;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::config::WhenAllDown;
use crate::upstream::member::Tier;
use crate::upstream::{Member, Pool};

impl Pool {
    /// Rendezvous hashing, among the members of the best tier that `accept` leaves. A member that
    /// fails changes only its own keys. Weights are left out, since replicas may differ in them.
    pub fn rendezvous(&self, key: &[u8], accept: impl Fn(usize) -> bool) -> Option<usize> {
        let tries = self.settings.when_all_down == WhenAllDown::Try;
        let seed = xxh3_64(key);
        let rank = |member: &Member| {
            let tier = member.tier().filter(|tier| tries || !tier.is_down())?;
            Some((
                tier as u8,
                if tier == Tier::Backup {
                    member.settings.level
                } else {
                    0
                },
                Reverse(score(seed, member.name())),
                member.index,
            ))
        };
        let accepted = self.members.iter().filter(|it| accept(it.index));
        accepted.filter_map(rank).min().map(|(.., index)| index)
    }
}

fn score(seed: u64, name: &str) -> u64 {
    xxh3_64_with_seed(name.as_bytes(), seed)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Replicas of different releases have to agree.
    #[test]
    fn the_place_of_a_key_never_changes() {
        let place = |key: u32| {
            let seed = xxh3_64(key.to_string().as_bytes());
            let best = ["a", "b", "c"].into_iter().max_by_key(|it| score(seed, it));
            best.unwrap()
        };
        assert_eq!(
            String::from_iter((0..24).map(place)),
            "bacbaacacbbbcaabbcbcbcbc"
        );
    }
}
