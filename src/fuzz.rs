//! What the fuzz targets share. A target's body is in the `fuzz` module beside its parser, and
//! panics when a property does not hold.

/// A size for the pieces that `input` comes in. Taking it from a hash keeps the seeds readable.
pub fn piece_size(input: &[u8]) -> usize {
    1 + xxhash_rust::xxh3::xxh3_64(input) as usize % (1 + input.len() / 2)
}

pub fn percent_decoded(mut text: &[u8]) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut decoded = Vec::new();
    while let [first, rest @ ..] = text {
        text = rest;
        if let (b'%', [high, low, rest @ ..]) = (first, rest)
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            decoded.push((high * 16 + low) as u8);
            text = rest;
        } else {
            decoded.push(*first);
        }
    }
    decoded
}

/// The settings of a property test that runs the same cases each time.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases: 512,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, panic};

    use fastrand::Rng;

    use crate::{affinity, config, http_cache, proxy, routing, template, wire};

    /// Runs a target on its seeds, and on copies with pieces of the seeds moved into them.
    fn exercise(name: &str, target: fn(&[u8]), copies: usize) {
        let directory = format!("{}/tests/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
        let files = fs::read_dir(directory).unwrap();
        let mut seeds: Vec<_> = files
            .map(|file| fs::read(file.unwrap().path()).unwrap())
            .collect();
        seeds.sort();
        let mut rng = Rng::with_seed(1);
        let damaged = (0..copies).map(|_| damaged(&seeds, &mut rng));
        let inputs = seeds.iter().cloned().chain(damaged);
        let failing: Vec<_> = inputs
            .filter(|input| panic::catch_unwind(|| target(input)).is_err())
            .map(|input| input.escape_ascii().to_string())
            .take(5)
            .collect();
        assert!(failing.is_empty(), "fails on:\n{}", failing.join("\n"));
    }

    fn damaged(seeds: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
        let mut input = rng.choice(seeds).unwrap().clone();
        for _ in 0..rng.usize(1..4) {
            let donor = rng.choice(seeds).unwrap();
            let piece = match rng.u8(..4) {
                0 => &[rng.u8(..)],
                _ => &donor[rng.usize(..donor.len())..],
            };
            let start = rng.usize(..=input.len());
            let replaced = start..input.len().min(start + rng.usize(..4));
            input.splice(replaced, piece.iter().copied().take(rng.usize(..8)));
        }
        input
    }

    #[test]
    fn requests() {
        exercise("requests", proxy::fuzz::requests, 3000);
    }

    #[test]
    fn responses() {
        exercise("responses", wire::fuzz::responses, 3000);
    }

    #[test]
    fn chunks() {
        exercise("chunks", wire::fuzz::chunks, 3000);
    }

    #[test]
    fn sessions() {
        exercise("sessions", affinity::fuzz::sessions, 3000);
    }

    #[test]
    fn paths() {
        exercise("paths", routing::fuzz::paths, 3000);
    }

    #[test]
    fn templates() {
        exercise("templates", template::fuzz::templates, 3000);
    }

    #[test]
    fn config() {
        exercise("config", config::fuzz::config, 300);
    }

    #[test]
    fn cache() {
        exercise("cache", http_cache::fuzz::cache, 1000);
    }
}
