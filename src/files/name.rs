//! From the path of a URL to that of a file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::path::path_segments;

/// A path that stays below the directory it is added to. `None` if it names a hidden file, or
/// has a segment that no file's name can be.
pub fn relative_path(url_path: &[u8]) -> Option<PathBuf> {
    let mut path = PathBuf::with_capacity(url_path.len());
    for name in path_segments(url_path) {
        if is_hidden_name(&name) || memchr::memchr2(b'/', 0, &name).is_some() {
            return None;
        }
        path.push(OsStr::from_bytes(&name));
    }
    Some(path)
}

pub fn is_hidden(url_path: &[u8]) -> bool {
    path_segments(url_path).any(|name| is_hidden_name(&name))
}

fn is_hidden_name(name: &[u8]) -> bool {
    name.starts_with(b".") && name != b".well-known"
}
