//! Damaged files, and a disk that is full or fails: each costs hits, and nothing else.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::setting::*;

const LENGTH: usize = 200_000;

async fn site_on_disk(dir: &CacheDir, memory: &str, length: usize) -> (Origin, Config, Cirque) {
    let origin = Origin::start("a");
    origin.handle(move |_| std::future::ready(response(200, FRESH, full(pattern(length)))));
    let config = cached(Lane::Express, &origin).top(dir.caches(memory, ""));
    let cirque = Cirque::start(&config).await;
    (origin, config, cirque)
}

fn flip(path: &Path, offset: u64) {
    let (file, mut byte) = (
        fs::File::options()
            .read(true)
            .write(true)
            .open(path)
            .unwrap(),
        [0],
    );
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

fn resize(path: &Path, length: u64) {
    fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .set_len(length)
        .unwrap();
}

#[tokio::test]
async fn a_damaged_file_is_a_miss_though_it_has_been_served_before() {
    let damages: [fn(&Path, u64); 9] = [
        |path, _| flip(path, 0),
        |path, _| flip(path, LENGTH as u64 - 1),
        |path, _| flip(path, LENGTH as u64 + 9),
        |path, size| flip(path, size - 40),
        |path, size| flip(path, size - 1),
        |path, size| resize(path, size - 1),
        |path, size| resize(path, size + 1),
        |path, _| resize(path, 0),
        |path, _| fs::remove_file(path).unwrap(),
    ];
    for memory in ["", "max_object: 1KiB"] {
        let dir = CacheDir::new();
        let (origin, config, mut cirque) = site_on_disk(&dir, memory, LENGTH).await;
        for (number, damage) in damages.into_iter().enumerate() {
            cirque.get("/").await;
            eventually(async || cirque.tier("disk", "objects").await == 1).await;
            cirque.stop().await;
            cirque = Cirque::start(&config).await;
            if !memory.is_empty() {
                // Once to verify it, once to keep it open, and once from there.
                for _ in 0..3 {
                    assert_eq!(cirque.get("/").await.cache_status(), "hit; detail=disk");
                }
            }
            let (path, fetches) = (dir.entries().remove(0), origin.requests().len());

            damage(&path, path.metadata().unwrap().len());

            assert!(cirque.get("/").await.body == pattern(LENGTH), "{number}");
            assert_eq!(origin.requests().len(), fetches + 1, "{number}");
        }
    }
}

#[tokio::test]
async fn a_file_under_another_s_name_is_a_miss() {
    let dir = CacheDir::new();
    let (origin, config, cirque) = site_on_disk(&dir, "", 0).await;
    origin.gives(200, FRESH);
    cirque.get("/a").await;
    cirque.get("/b").await;
    dir.until_entries(2).await;
    cirque.crash().await;

    let (files, spare) = (dir.entries(), dir.0.path().join("spare"));
    for (from, to) in [
        (&files[0], &spare),
        (&files[1], &files[0]),
        (&spare, &files[1]),
    ] {
        fs::rename(from, to).unwrap();
    }

    let next = Cirque::start(&config).await;
    assert_eq!(
        [next.get("/a").await.text(), next.get("/b").await.text()],
        ["3", "4"]
    );
}

#[tokio::test]
async fn damage_in_a_body_too_long_to_verify_first_breaks_it_off_and_is_then_a_miss() {
    const HUGE: usize = 33 << 20;
    let dir = CacheDir::new();
    let (_origin, _, cirque) = site_on_disk(&dir, "", HUGE).await;
    cirque.get("/").await;
    dir.until_entries(1).await;
    let _successor = cirque.replace().await;

    flip(&dir.entries()[0], 1 << 20);

    assert!(cirque.get("/").stream().await.finish().await.is_err());
    assert!(cirque.get("/").await.body == pattern(HUGE));
}

#[tokio::test]
async fn without_its_record_of_purges_no_file_is_trusted() {
    let damages: [fn(&Path); 2] = [|path| flip(path, 30), |path| fs::remove_file(path).unwrap()];
    for damage in damages {
        let dir = CacheDir::new();
        let (_origin, config, cirque) = site_on_disk(&dir, "", 10).await;
        cirque.get("/").await;
        dir.until_entries(1).await;
        cirque.crash().await;

        damage(&dir.0.path().join("v1/bans"));

        let next = Cirque::start(&config).await;
        assert!(!next.has("/").await);
        dir.until_entries(0).await;
    }
}

#[tokio::test]
async fn a_crash_in_the_middle_of_a_write_leaves_nothing_behind() {
    let (dir, origin) = (CacheDir::new(), RawOrigin::start());
    let config = cached(Lane::Express, &origin).top(dir.caches("max_object: 1KiB", ""));
    let cirque = Cirque::start(&config).await;
    let temporaries = || fs::read_dir(dir.0.path().join("v1/tmp")).unwrap().count();
    let _client = cirque.send(GET).await;
    let head = format!("HTTP/1.1 200 OK\r\n{FRESH}\r\nContent-Length: 9000000\r\n\r\n");
    let _fetch = origin
        .answer([head.as_bytes(), &pattern(1 << 20)].concat())
        .await;
    eventually(async || cirque.tier("disk", "bytes").await > 0).await;

    cirque.crash().await;

    assert!(temporaries() > 0);
    let next = Cirque::start(&config).await;
    assert!(!next.has("/").await);
    eventually(async || temporaries() == 0).await;
}

#[tokio::test]
async fn a_full_disk_costs_only_hits_and_a_purge_on_it_still_holds() {
    const LARGE: usize = 2 << 20;
    let (dir, origin) = (CacheDir::new(), Origin::start("a"));
    origin.handle(async |request| {
        response(
            200,
            FRESH,
            full(pattern(if request.target == "/large" {
                LARGE
            } else {
                100
            })),
        )
    });
    let config = cached(Lane::Express, &origin).top(dir.caches("max_object: 1KiB", ""));
    let cirque = Cirque::ready(Launch::run(&config).on_a_disk_that_can_fill().spawn()).await;
    cirque.get("/old").await;
    dir.until_entries(1).await;

    cirque.limit_file_size("0");

    assert!(cirque.get("/large").await.body == pattern(LARGE));
    cirque.get("/small").await;
    assert!(cirque.has("/small").await && !cirque.has("/large").await);
    assert!(cirque.tier("disk", "errors_total").await > 0);
    assert_eq!(cirque.purge("prefix=/old").await.json()["durable"], true);
    cirque.crash().await;
    assert!(!Cirque::start(&config).await.has("/old").await);
}

#[tokio::test]
async fn a_directory_that_cannot_be_made_leaves_the_cache_in_memory() {
    let dir = CacheDir::new();
    fs::write(dir.0.path().join("v1"), "in the way").unwrap();
    let (_origin, _, cirque) = site_on_disk(&dir, "", 10).await;

    cirque.get("/").await;

    assert!(cirque.has("/").await);
    cirque
        .stderr
        .line("disk tier cannot open its directory")
        .await;
    let purge = cirque.purge("url=/").await;
    assert_eq!(
        (purge.status, &purge.json()["durable"]),
        (202, &false.into())
    );

    fs::remove_file(dir.0.path().join("v1")).unwrap();
    eventually(async || {
        cirque.get("/").header("cache-control", "no-cache").await;
        !dir.entries().is_empty()
    })
    .await;
}

#[tokio::test]
async fn the_directory_may_be_deleted_under_a_running_process() {
    let dir = CacheDir::new();
    let (_origin, _, cirque) = site_on_disk(&dir, "max_object: 1KiB", LENGTH).await;
    cirque.get("/").await;
    dir.until_entries(1).await;

    eventually(async || fs::remove_dir_all(dir.0.path().join("v1")).is_ok()).await;

    eventually(async || {
        assert!(cirque.get("/").await.body == pattern(LENGTH));
        dir.entries().len() == 1
    })
    .await;
}

#[tokio::test]
async fn a_read_that_hangs_is_a_miss_and_holds_no_worker() {
    let dir = CacheDir::new();
    let (origin, config, cirque) = site_on_disk(&dir, "", 0).await;
    origin.gives(200, FRESH);
    cirque.get("/").await;
    cirque.stop().await;

    // The kernel says that the file is not in memory, and the disk then takes a minute over it.
    let hanging = format!(
        "-P {} -e inject=preadv2:error=EAGAIN -e inject=pread64:delay_enter=60s",
        dir.entries()[0].display()
    );
    let next = Cirque::ready(
        Launch::run(config.top("threads: 1"))
            .traced(&hanging)
            .spawn(),
    )
    .await;

    assert_eq!(next.get("/").await.text(), "2");
    assert_eq!(next.tier("disk", "up").await, 0);
}

#[tokio::test]
async fn a_file_that_has_left_the_kernel_s_memory_is_read_from_the_disk() {
    let dir = CacheDir::new();
    let (origin, _, cirque) = site_on_disk(&dir, "max_object: 1KiB", LENGTH).await;
    cirque.get("/").await;
    dir.until_entries(1).await;
    let file = fs::File::open(&dir.entries()[0]).unwrap();

    for _ in 0..4 {
        assert!(cirque.get("/").await.body == pattern(LENGTH));
        file.sync_all().unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }

    assert_eq!(origin.requests().len(), 1);
}
