//! How much memory the process may use: the lowest limit of its cgroups, or else the machine's.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

use nix::sys::sysinfo::sysinfo;

/// In bytes, and whose memory that is.
pub fn available() -> (u64, &'static str) {
    let machine = sysinfo().map_or(u64::MAX, |info| info.ram_total());
    let [groups, mounts] = ["/proc/self/cgroup", "/proc/self/mountinfo"]
        .map(|it| read_to_string(it).unwrap_or_default());
    match cgroup_limit(&groups, &mounts) {
        Some(limit) if limit < machine => (limit, "cgroup"),
        _ => (machine, "machine"),
    }
}

/// A group is held to the limits of all those above it too.
fn cgroup_limit(groups: &str, mounts: &str) -> Option<u64> {
    let mut limits = Vec::new();
    for hierarchy in mounts.lines().filter_map(Hierarchy::parse) {
        for directory in hierarchy
            .own_group(groups)
            .into_iter()
            .flat_map(Path::ancestors)
        {
            let directory = hierarchy.mount_point.join(directory);
            // A group with no limit says `max`, or has no such file.
            let read = |name| {
                read_to_string(directory.join(name))
                    .ok()?
                    .trim()
                    .parse()
                    .ok()
            };
            limits.extend(hierarchy.limit_files().iter().filter_map::<u64, _>(read));
        }
    }
    limits.into_iter().min()
}

/// A mounted tree of cgroups that may limit memory.
struct Hierarchy<'a> {
    is_v2: bool,
    /// The group that is at the mount point. In a container it is often the process's own.
    root: &'a str,
    mount_point: PathBuf,
}

impl<'a> Hierarchy<'a> {
    /// From a line of `mountinfo`, as proc(5) describes it.
    fn parse(line: &'a str) -> Option<Self> {
        let (mount, filesystem) = line.split_once(" - ")?;
        let (mut mount, mut filesystem) = (mount.split(' '), filesystem.split(' '));
        let is_v2 = match (filesystem.next()?, filesystem.nth(1)?) {
            ("cgroup2", _) => true,
            ("cgroup", options) if names_memory(options) => false,
            _ => return None,
        };
        Some(Self {
            is_v2,
            root: mount.nth(3)?,
            mount_point: mount.next()?.replace("\\040", " ").into(),
        })
    }

    /// The process's group, relative to the mount point.
    fn own_group<'g>(&self, groups: &'g str) -> Option<&'g Path> {
        let group = groups.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let is_ours = match self.is_v2 {
                true => controllers.is_empty(),
                false => names_memory(controllers),
            };
            is_ours.then_some(group)
        })?;
        // `mountinfo` escapes a backslash, which systemd puts in the names of groups.
        let root = self.root.replace("\\134", "\\");
        Path::new(group).strip_prefix(root).ok()
    }

    fn limit_files(&self) -> &'static [&'static str] {
        match self.is_v2 {
            // Past `memory.high` a process lives on, but the kernel all but stops it.
            true => &["memory.max", "memory.high"],
            false => &["memory.limit_in_bytes"],
        }
    }
}

fn names_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = "cgroup cgroup rw,cpu,memory";
    const V2: &str = "cgroup2 cgroup2 rw";

    /// With the group `root` mounted on a directory that has these files.
    fn limit(groups: &str, root: &str, filesystem: &str, files: &[(&str, &str)]) -> Option<u64> {
        let directory = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let file = directory.path().join(name);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, format!("{text}\n")).unwrap();
        }
        let at = directory.path().display();
        let mounts = format!(
            "1 0 8:1 / / rw - ext4 /dev/sda rw\n2 1 0:2 {root} {at} rw shared:9 - {filesystem}\n"
        );
        cgroup_limit(groups, &mounts)
    }

    #[test]
    fn the_lowest_limit_of_a_group_and_those_above_it_counts() {
        let files = [
            ("pods/memory.max", "900"),
            ("pods/a/memory.max", "500"),
            ("pods/a/app/memory.max", "max"),
            ("pods/b/memory.max", "max"),
            ("pods/b/memory.high", "100"),
        ];
        assert_eq!(limit("0::/pods/a/app", "/", V2, &files), Some(500));
        assert_eq!(limit("0::/pods/b", "/", V2, &files), Some(100));
        assert_eq!(limit("0::/other", "/", V2, &files), None);
    }

    #[test]
    fn version_1_goes_by_the_memory_controller() {
        let files = [
            ("memory.limit_in_bytes", "9223372036854771712"),
            ("a/memory.limit_in_bytes", "100"),
            ("b/memory.limit_in_bytes", "500"),
        ];
        let groups = "5:pids:/a\n4:cpu,memory:/b\n0::/a";
        assert_eq!(limit(groups, "/", V1, &files), Some(500));
        assert_eq!(limit(groups, "/", "cgroup cgroup rw,pids", &files), None);
    }

    #[test]
    fn a_container_sees_its_own_group_at_the_mount_point() {
        let files = [("memory.max", "500"), ("memory.limit_in_bytes", "300")];
        assert_eq!(limit("0::/", "/", V2, &files), Some(500));
        assert_eq!(
            limit("4:memory:/docker/1", "/docker/1", V1, &files),
            Some(300)
        );
        assert_eq!(
            limit(r"4:memory:/a\x2db", r"/a\134x2db", V1, &files),
            Some(300)
        );
    }
}
