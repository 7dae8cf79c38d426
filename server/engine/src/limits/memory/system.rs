//! What Linux tells of the process's memory, and of the caps on it.

use std::path::Path;
use std::sync::LazyLock;

/// The number after `field` in the text of a file of the kernel, where it is in kibibytes.
fn field_bytes(text: &str, field: &str) -> Option<u64> {
    text.split_once(field)?.1.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

/// A page that is swapped out is still in use. Without it, a statement could grow until the swap is full.
fn used_bytes(process_status: &str) -> u64 {
    ["VmRSS:", "VmSwap:"].into_iter().filter_map(|field| field_bytes(process_status, field)).sum()
}

/// The least cap on the groups in `membership` and on those above them, in either version of cgroups.
/// Past `memory.high` the kernel ends nothing, but it slows the group almost to a halt.
fn cgroup_cap(root: &Path, membership: &str) -> Option<u64> {
    let mut files = Vec::new();
    for line in membership.lines() {
        let (top, group, names) = match line.split_once(':').and_then(|(_, rest)| rest.split_once(":/")) {
            Some(("", group)) => (root.to_owned(), group, &["memory.max", "memory.high"][..]),
            Some(("memory", group)) => (root.join("memory"), group, &["memory.limit_in_bytes"][..]),
            _ => continue,
        };
        for folder in Path::new(group).ancestors() {
            files.extend(names.iter().map(|name| top.join(folder).join(name)));
        }
    }
    files.into_iter().filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

/// Three quarters of the machine's, the container's or the service's memory, where the system tells.
pub fn default_memory_limit() -> Option<u64> {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
        let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let machine = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let caps = [cgroup_cap(Path::new("/sys/fs/cgroup"), &membership), field_bytes(&machine, "MemTotal:")];
        caps.into_iter().flatten().min().map(|bytes| bytes / 4 * 3)
    });
    *LIMIT
}

/// The process's resident size, with what it has in swap.
pub fn measure_process() -> u64 {
    used_bytes(&std::fs::read_to_string("/proc/self/status").unwrap_or_default())
}

/// The memory that this thread has made resident in its life, whether or not it still is.
#[cfg(target_os = "linux")]
pub fn touched_bytes() -> Option<u64> {
    use nix::unistd::{SysconfVar, sysconf};
    let page_bytes = u64::try_from(sysconf(SysconfVar::PAGE_SIZE).ok()??).ok()?;
    let stat = std::fs::read_to_string("/proc/thread-self/stat").ok()?;
    let minor_faults: u64 = stat.rsplit_once(')')?.1.split_whitespace().nth(7)?.parse().ok()?;
    Some(minor_faults * page_bytes)
}

#[cfg(not(target_os = "linux"))]
pub fn touched_bytes() -> Option<u64> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cap_is_the_least_on_the_way_to_our_group() {
        let root = tempfile::tempdir().unwrap();
        for (file, cap) in [
            ("slice/memory.max", "500\n"),
            ("slice/ours/memory.max", "max\n"),
            ("slice/other/memory.max", "100\n"),
            ("slice/ours/memory.high", "max\n"),
            ("slice/throttled/memory.high", "300\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ] {
            let file = root.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, cap).unwrap();
        }
        let caps = ["0::/slice/ours", "5:cpu:/slice\n4:memory:/seen/from/the/host", "0::/", "0::/slice/throttled/ours"];
        assert_eq!(caps.map(|membership| cgroup_cap(root.path(), membership)), [Some(500), Some(700), None, Some(300)]);
    }

    #[test]
    fn swapped_pages_count() {
        assert_eq!(used_bytes("VmHWM:\t 900 kB\nVmRSS:\t 30 kB\nVmSwap:\t 12 kB\n"), 42 << 10);
        assert_eq!(used_bytes("VmRSS:\t 30 kB\n"), 30 << 10);
    }
}
