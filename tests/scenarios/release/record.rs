//! The recorder. It runs on the release's own commit, since the library's keys are written by the
//! code that it is linked with.

use std::fs;
use std::path::Path;

use serde::Serialize;

use super::recording::{RELEASES, listing};
use super::setting::*;
use super::{cookie, handover, interface, over_redis, peers, samples};

/// Besides the YAML files directly under `conf`.
const OTHER_SAMPLES: [&str; 2] = ["conf/docker/cirque.yaml", "packaging/cirque.yaml"];

#[tokio::test]
#[ignore = "run by `make record-release`"]
async fn record_a_release() {
    let name = std::env::var("RELEASE_NAME").expect("RELEASE_NAME, which make sets");
    let (program, place) = (release_binary(), Path::new(RELEASES).join(name));
    assert!(!place.exists(), "{place:?} is recorded already");
    // A run that fails leaves no half of a recording.
    let draft = tempfile::TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let recording = Recording(draft.path().into());

    recording.write_json(cookie::FILE, cookie::capture(&program).await);
    recording.write_json(over_redis::FILE, over_redis::capture(&program).await);
    recording.write_json(handover::FILE, handover::capture(&program).await);
    peers::record(&program, &recording).await;
    let lists = interface::capture(&program).await;
    for (file, facts) in interface::FILES.into_iter().zip(lists) {
        recording.write(file, &Vec::from_iter(facts).join("\n"));
    }
    recording.copy_samples();

    fs::create_dir_all(RELEASES).unwrap();
    fs::rename(&recording.0, place).unwrap();
}

impl Recording {
    fn write(&self, file: &str, text: &str) {
        fs::write(self.0.join(file), format!("{text}\n")).unwrap();
    }

    fn write_json(&self, file: &str, value: impl Serialize) {
        self.write(file, &serde_json::to_string_pretty(&value).unwrap());
    }

    fn copy_samples(&self) {
        let (root, copies) = (
            Path::new(env!("CARGO_MANIFEST_DIR")),
            self.0.join(samples::DIRECTORY),
        );
        let mut files = listing(&root.join("conf"));
        files.retain(|file| file.extension() == Some("yaml".as_ref()));
        files.extend(OTHER_SAMPLES.map(|file| root.join(file)));
        fs::create_dir(&copies).unwrap();
        for file in files {
            let name = file.strip_prefix(root).unwrap().to_str().unwrap();
            fs::copy(&file, copies.join(name.replace('/', "-"))).unwrap();
        }
    }
}
