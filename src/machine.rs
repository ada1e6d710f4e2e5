//! What this machine, or its container, has.

use std::fs::read_to_string;

/// A field of a /proc file that counts kilobytes, in bytes.
pub fn kilobytes(file: &str, field: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(field))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}

/// The machine's memory, or the smallest limit of the control groups that this process is in.
pub fn memory() -> u64 {
    let own = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = own.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let groups =
        std::path::Path::new(group).ancestors().map(|group| format!("/sys/fs/cgroup/{}/memory.max", group.display()));
    let limits = groups
        .chain(["/sys/fs/cgroup/memory/memory.limit_in_bytes".into()])
        .filter_map(|file| read_to_string(file).ok()?.trim().parse().ok());
    // Without /proc, 8 GB is assumed; the setting memory_gb says better.
    limits.fold(kilobytes("/proc/meminfo", "MemTotal:").unwrap_or(8_000_000_000), u64::min)
}
