use std::io::Write;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::bans::{Bans, Mark, Ruling};
use super::format::{self, BLOCK, Wait};
use crate::http_cache::Purge;
use crate::http_cache::record::Record;
use crate::http_cache::sharing::Requester;

/// Field by field, and not by the encoder, so that a change to the format fails here.
fn tail_of_version_1() -> Vec<u8> {
    let numbers = |all: &[u64]| {
        all.iter()
            .flat_map(|it| it.to_le_bytes())
            .collect::<Vec<_>>()
    };
    let string = |bytes: &[u8]| [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    let tag = xxhash_rust::xxh3::xxh3_64(b"news").to_le_bytes();
    let tail = [
        numbers(&[7, 9]),
        vec![0xab; 32],
        numbers(&[
            42,
            0,
            1_700_000_000_000_000,
            0,
            u64::MAX - 1,
            5_000_000,
            u64::MAX,
        ]),
        vec![1, 1, 200, 0],
        [&b"shop.test/a"[..], b"", b"", &tag, b"Content-Length", b"5"]
            .map(string)
            .concat(),
    ]
    .concat();
    let sum = xxhash_rust::xxh3::xxh3_64(&tail).to_le_bytes();
    [
        &tail[..],
        &(tail.len() as u32).to_le_bytes(),
        &sum,
        b"cirque/1",
    ]
    .concat()
}

fn read(bytes: &[u8]) -> std::io::Result<(Mark, Record)> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    format::read_tail(&file, bytes.len() as u64, Wait::Yes)
}

fn file_of_version_1() -> Vec<u8> {
    let sum = xxhash_rust::xxh3::xxh3_64_with_seed(b"hello", 42).to_le_bytes();
    [&b"hello"[..], &sum, &tail_of_version_1()].concat()
}

#[test]
fn a_file_of_the_first_format_is_read() {
    let file = file_of_version_1();
    let (mark, record) = read(&file).unwrap();
    let (metadata, freshness) = (&record.metadata, record.metadata.freshness);

    assert_eq!(
        (mark.epoch, mark.number, &*record.url),
        (7, 9, &b"shop.test/a"[..])
    );
    assert_eq!(
        (record.head.status.as_u16(), record.body_length()),
        (200, 5)
    );
    assert_eq!(
        (metadata.audience, freshness.may_go_stale),
        (Requester::Recognised, true)
    );
    assert_eq!(
        (freshness.while_revalidating, freshness.if_error),
        (Duration::from_secs(5), None)
    );
    assert_eq!(
        format::table(&format::checksums(metadata.version, 0, &[b"hello"])),
        file[5..13]
    );
}

#[test]
fn bans_of_the_first_format_are_read() {
    let set = |urls| format!(r#"{{"urls":{{{urls}}},"paths":{{}},"tags":{{}},"prefixes":[]}}"#);
    let ban = format!(
        r#""{}":{{"number":10,"unix_ms":1}}"#,
        xxhash_rust::xxh3::xxh3_64(b"shop.test/a")
    );
    let (hard, soft) = (set(ban), set(String::new()));
    let saved =
        format!(r#"{{"epoch":7,"last":10,"floor":0,"hard":{hard},"soft":{soft},"cursor":"0a"}}"#);
    let (mark, mut record) = read(&file_of_version_1()).unwrap();

    let bans = Bans::resume(Some(serde_json::from_str(&saved).unwrap()));

    assert!(bans.apply(mark, &mut record) == Ruling::Banned);
    assert!(bans.apply(bans.mark(), &mut record) == Ruling::Clear);
}

#[test]
fn no_change_to_a_tail_goes_unnoticed() {
    let file = file_of_version_1();
    for index in 13..file.len() {
        let mut damaged = file.clone();
        damaged[index] ^= 0x10;
        assert!(
            read(&damaged).is_err() && read(&file[..index]).is_err(),
            "{index}"
        );
    }
}

#[test]
fn a_ban_is_for_what_was_written_before_it_until_it_is_forgotten() {
    let (_, record) = read(&file_of_version_1()).unwrap();
    let ruling = |bans: &Bans, mark| bans.apply(mark, &mut record.clone());
    for (kind, meant, other) in [
        ("url", "shop.test/a", "other.test/a"),
        ("url", "/a", "/a/b"),
        ("prefix", "shop.test/", "shop.test/ab"),
        ("prefix", "/", "/b"),
        ("tag", "news", "sport"),
    ] {
        let [meant, other] =
            [meant, other].map(|it| Purge::parse(kind.as_bytes(), it.as_bytes()).unwrap());
        let mut bans = Bans::resume(None);
        let before = bans.mark();
        bans.add(&other);
        assert!(ruling(&bans, before) == Ruling::Clear);
        bans.add(&meant.clone().soft());
        assert!(ruling(&bans, before) == Ruling::Stale);
        let swept = bans.mark();
        bans.add(&meant);
        bans.forget_through(swept);
        assert!(ruling(&bans, before) == Ruling::Banned);
        assert!(ruling(&bans, bans.mark()) == Ruling::Clear);
        bans.forget_through(bans.mark());
        assert!(bans.is_empty());
    }
}

#[test]
fn too_many_bans_become_one_of_everything() {
    let ((_, mut record), mut bans) = (read(&file_of_version_1()).unwrap(), Bans::resume(None));
    let before = bans.mark();

    (0..2000).for_each(|number| bans.add(&Purge::Prefix(format!("/{number}").into())));

    assert!(bans.load() <= 1.0 && bans.apply(before, &mut record) == Ruling::Banned);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn checksums_do_not_depend_on_how_a_body_is_split(length in 0..3 * BLOCK as usize, piece in 1..2 * BLOCK as usize) {
        let body: Vec<_> = (0..length).map(|index| (index % 251) as u8).collect();
        let blocks = (0..).zip(body.chunks(BLOCK as usize));
        let expected: Vec<_> = blocks.map(|(index, block)| format::checksum(5, index, block)).collect();
        prop_assert_eq!(format::checksums(5, 0, &Vec::from_iter(body.chunks(piece))), expected);
    }
}
