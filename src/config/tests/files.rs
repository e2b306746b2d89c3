use std::fs;

use super::certificates::{FAR_FUTURE, Files};
use super::*;

fn load(bytes: &[u8]) -> Result<Config, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    Config::load(file.path())
}

#[test]
fn every_sample_loads() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("conf");
    let paths = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let samples: Vec<_> = paths
        .filter(|path| path.extension() == Some("yaml".as_ref()))
        .collect();
    assert!(!samples.is_empty());
    let files = Files::new();
    for name in ["site", "ca", "balancer"] {
        files.issue(name, &["localhost"], FAR_FUTURE);
    }
    // The first loads only on a host that it names.
    let loads_here = |path: &&std::path::PathBuf| {
        !path.ends_with("peers.yaml")
            && (cfg!(feature = "kubernetes") || !path.ends_with("kubernetes.yaml"))
    };
    for path in samples.iter().filter(loads_here) {
        let text = fs::read_to_string(path).unwrap();
        let loaded = files.parse(&text.replace("${CIRQUE_SECRET}", &"0".repeat(32)));
        loaded.unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    }
}

#[test]
fn the_way_a_file_is_saved_makes_no_difference() {
    let marked = format!("\u{feff}{SAMPLE}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; 9] = [
        marked.clone().into(),
        SAMPLE.replace('\n', "\r\n").into(),
        SAMPLE.replace('\n', "\r").into(),
        SAMPLE.replace("true", "True").into(),
        SAMPLE.replace("true", "TRUE").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        utf16(SAMPLE, u16::to_be_bytes),
    ];
    for bytes in variants {
        let inputs = Inputs::default();
        assert_eq!(
            Config {
                inputs,
                ..load(&bytes).unwrap()
            },
            valid(SAMPLE)
        );
    }
}

#[test]
fn json_is_read_even_when_indented_with_tabs() {
    let json = serde_json::json!({
        "listeners": [{"address": "127.0.0.1:8080"}],
        "pools": {"web": {"backends": ["127.0.0.1:8001"]}},
        "threads": 2,
        "express": false,
    });
    for text in [json.to_string(), format!("{json:#}").replace("  ", "\t")] {
        assert_eq!(valid(&text), valid(&top("threads: 2\nexpress: false")));
    }
}

#[test]
fn anchors_and_merge_keys_equal_the_long_form() {
    let short = backends("&a {address: 127.0.0.1:1, weight: 3}, {<<: *a, address: 127.0.0.1:2}");
    let long = backends("{address: 127.0.0.1:1, weight: 3}, {address: 127.0.0.1:2, weight: 3}");
    assert_eq!(valid(&short), valid(&long));
}

#[test]
fn a_legacy_code_page_is_named_and_located() {
    let error = load(b"threads: 1\n# caf\xe9\n").unwrap_err().to_string();
    assert!(
        error.contains(":2:6: ") && error.contains("code page"),
        "{error}"
    );
}

#[test]
fn only_a_regular_file_of_bounded_size_is_read() {
    let directory = tempfile::tempdir().unwrap();
    let [fifo, huge, absent] = ["fifo", "huge", "absent"].map(|name| directory.path().join(name));
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    fs::File::create(&huge).unwrap().set_len(1 << 32).unwrap();
    for (path, words) in [
        (fifo.as_path(), "not a regular file"),
        (Path::new("/dev/zero"), "not a regular file"),
        (directory.path(), "not a regular file"),
        (&huge, "larger than 16 MiB"),
        (&absent, "No such file"),
    ] {
        let error = Config::load(path).unwrap_err().to_string();
        assert!(
            error.starts_with(path.to_str().unwrap()) && error.contains(words),
            "{error}"
        );
    }
}

#[test]
fn an_alias_explosion_is_refused() {
    let mut merges = String::from("routes:\n  - &r0 {pool: web}\n");
    for level in 1..30 {
        let aliases = vec![format!("*r{}", level - 1); 9].join(", ");
        merges += &format!("  - &r{level} {{<<: [{aliases}]}}\n");
    }
    let long_text = format!(
        "routes: [&r {{path: /{}}}{}]",
        "a".repeat(100_000),
        ", *r".repeat(10_000)
    );
    for keys in [merges, long_text] {
        let error = parse(&top(&keys)).unwrap_err().to_string();
        assert!(error.contains("aliases are expanded"), "{error}");
    }
}

#[test]
fn thousands_of_merged_routes_and_backends_load() {
    let mut text = format!(
        "{LISTENER}pools:\n web:\n  backends:\n  - &b {{address: 127.0.0.1:1, weight: 2}}\n"
    );
    text.extend((2..=5000).map(|port| format!("  - {{<<: *b, address: 127.0.0.1:{port}}}\n")));
    text += "routes:\n- &r {pool: web}\n";
    text.extend((1..10_000).map(|n| format!("- {{<<: *r, path: /{n}}}\n")));
    let config = valid(&text);
    assert_eq!(
        (config.pools[0].backends.len(), config.routes.len()),
        (5000, 10_000)
    );
}

#[test]
fn a_pool_has_a_largest_size() {
    let flags = vec![String::from("127.0.0.1:1"); 65_536];
    let error = Config::from_flags(&["127.0.0.1:0".parse().unwrap()], &flags).unwrap_err();
    assert!(error.to_string().contains("at most 65,535"), "{error}");
}
