//! The settings of static files, and their media types.

use std::path::{Path, PathBuf};

/// The registered types, where `mime_guess` has older ones.
const MEDIA_TYPES: [(&str, &str); 7] = [
    ("m3u8", "application/vnd.apple.mpegurl"),
    ("m4a", "audio/mp4"),
    ("m4s", "video/iso.segment"),
    ("mjs", "text/javascript"),
    ("otf", "font/otf"),
    ("ts", "video/mp2t"),
    ("woff", "font/woff"),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Files {
    pub root: PathBuf,
    /// File names, tried in turn for a directory.
    pub index: Vec<String>,
    /// Without their dots. They are added in turn to a path that names no file.
    pub extensions: Vec<String>,
    /// Relative to `root`.
    pub fallback: Option<PathBuf>,
    pub precompressed: bool,
    pub cache_control: Option<String>,
}

/// By the file's name. Text is taken to be in UTF-8.
pub fn media_type_of(file: &Path) -> String {
    let extension = file.extension().unwrap_or_default();
    let listed = (MEDIA_TYPES.iter()).find(|(known, _)| extension.eq_ignore_ascii_case(known));
    let guess = || mime_guess::from_path(file).first_raw();
    match listed.map(|(_, media_type)| *media_type).or_else(guess) {
        Some(text) if text.starts_with("text/") => format!("{text}; charset=utf-8"),
        other => other.unwrap_or("application/octet-stream").into(),
    }
}
