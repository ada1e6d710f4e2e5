//! What this machine, or its container, has.

use std::fs::read_to_string;
use std::path::Path;

use rustix::process::{Resource, getrlimit, setrlimit};

/// Assumed without /proc; the setting memory_gb says better.
const ASSUMED_MEMORY: u64 = 8_000_000_000;

/// A field of a /proc file that counts kilobytes, in bytes.
pub fn kilobytes(file: &str, field: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(field))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}

/// What a process holds for itself, in memory or swapped out. Mapped files are not counted: the
/// kernel can drop them.
pub fn private_memory(process: u32) -> u64 {
    let file = format!("/proc/{process}/status");
    ["RssAnon:", "VmSwap:"]
        .iter()
        .filter_map(|field| kilobytes(&file, field))
        .sum()
}

/// The limits of this process's control group and of those above it, under either version of
/// control groups.
fn control_group_limits() -> Vec<u64> {
    let mut limits = Vec::new();
    for line in read_to_string("/proc/self/cgroup")
        .unwrap_or_default()
        .lines()
    {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in Path::new(group).ancestors() {
            let text =
                read_to_string(format!("{root}{}/{file}", group.display())).unwrap_or_default();
            limits.extend(text.trim().parse::<u64>());
        }
    }

    limits
}

/// The machine's memory, or the smallest limit that a control group or `ulimit` sets.
pub fn memory() -> u64 {
    let installed = kilobytes("/proc/meminfo", "MemTotal:").unwrap_or(ASSUMED_MEMORY);
    let process_limits = [Resource::As, Resource::Data]
        .into_iter()
        .filter_map(|resource| getrlimit(resource).current);
    process_limits
        .chain(control_group_limits())
        .fold(installed, u64::min)
}

/// The allocator keeps what was freed for a second or so, and meanwhile it still counts as this
/// process's.
pub fn release_freed_memory() {
    #[allow(unsafe_code)]
    // SAFETY: this call has no preconditions.
    unsafe {
        libmimalloc_sys::mi_collect(true);
    }
}

/// What can still be written in a folder; 0 where that cannot be found out.
pub fn free_disk(folder: &Path) -> u64 {
    rustix::fs::statvfs(folder).map_or(0, |disk| disk.f_bavail * disk.f_frsize)
}

/// Raises the limit on open files as far as this process may.
pub fn allow_many_open_files() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}
