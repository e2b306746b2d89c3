//! The name of a process's socket, which tells its id and its file without a connection.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::{fs, io};

use xxhash_rust::xxh3::xxh3_64;

const PREFIX: &str = "cirque/reload/1/";
const LISTING: &str = "/proc/net/unix";

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(String);

impl Name {
    /// The random part keeps another user from taking the name first.
    pub fn own(file: Option<&Path>) -> io::Result<Self> {
        let mut random = [0; 8];
        openssl::rand::rand_bytes(&mut random)?;
        let (pid, random) = (std::process::id(), u64::from_le_bytes(random));
        let mut parts = vec![format!("{PREFIX}{pid}/{random:016x}")];
        parts.extend(file.into_iter().flat_map(spellings));
        Ok(Self(parts.join("/")))
    }

    pub fn all() -> io::Result<BTreeSet<Self>> {
        let cannot = |cause| io::Error::other(format!("cannot read {LISTING}: {cause}"));
        let listing = fs::read(LISTING).map_err(cannot)?;
        let listing = String::from_utf8_lossy(&listing);
        let names = listing.lines().filter_map(|line| line.split_once(" @"));
        let ours = names.filter(|(_, name)| name.starts_with(PREFIX));
        Ok(ours.map(|(_, name)| Self(name.into())).collect())
    }

    pub fn pid(&self) -> Option<u32> {
        self.parts().next()?.parse().ok()
    }

    pub fn has_file(&self, file: &Path) -> bool {
        spellings(file).any(|wanted| self.parts().skip(2).any(|part| part == wanted))
    }

    /// Tokio takes a leading NUL for the abstract namespace.
    pub fn address(&self) -> String {
        format!("\0{}", self.0)
    }

    fn parts(&self) -> impl Iterator<Item = &str> {
        self.0[PREFIX.len()..].split('/')
    }
}

/// As it was written, which outlasts a link that is moved, and with its links followed.
fn spellings(file: &Path) -> impl Iterator<Item = String> {
    let hash = |path: PathBuf| format!("{:016x}", xxh3_64(path.as_os_str().as_bytes()));
    let paths = [path::absolute(file), file.canonicalize()];
    paths.into_iter().flatten().map(hash)
}
