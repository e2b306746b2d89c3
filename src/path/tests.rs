use std::borrow::Cow;

use proptest::prelude::*;

use super::*;
use crate::fuzz::seeded;

#[test]
fn paths_are_normalised() {
    let cases: [(&str, &[&str]); 10] = [
        ("", &[]),
        ("/", &[]),
        ("//a///b/", &["a", "b"]),
        ("/a/./b/%2e/c", &["a", "b", "c"]),
        ("/a/b/../c", &["a", "c"]),
        ("/a/b/c/%2E%2e/.%2e/d", &["a", "d"]),
        ("/../../a", &["a"]),
        ("/a%2Fb/..%2f/...", &["a/b", "../", "..."]),
        ("/%/%4/%zz/%41", &["%", "%4", "%zz", "A"]),
        ("/a/%252e%252e", &["a", "%2e%2e"]),
    ];
    for (path, expected) in cases {
        let segments: Vec<_> = path_segments(path.as_bytes()).collect();
        let expected: Vec<_> = expected.iter().map(|segment| segment.as_bytes()).collect();
        assert_eq!(segments, expected, "{path}");
    }
}

#[test]
fn plain_segments_are_borrowed() {
    assert!(
        path_segments(b"/static/app.min.js").all(|segment| matches!(segment, Cow::Borrowed(_)))
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn segments_match_a_plain_model(path in "(/|/|\\.|%2e|%2F|%|a){0,16}") {
        let mut model = Vec::new();
        for segment in path.split('/').map(|raw| raw.replace("%2e", ".").replace("%2F", "/")) {
            match segment.as_str() {
                "" | "." => {}
                ".." => drop(model.pop()),
                _ => model.push(segment.into_bytes()),
            }
        }
        // The model does not decode the one other escape that these pieces can spell.
        prop_assume!(!path.contains("%aa"));
        prop_assert_eq!(path_segments(path.as_bytes()).collect::<Vec<_>>(), model);
    }
}
