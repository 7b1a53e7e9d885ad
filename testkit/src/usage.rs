//! Memory and processor time, from Linux's `/proc`.

use std::fs;

/// `field` is `VmRSS` for the present, or `VmHWM` for the peak.
pub fn megabytes(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// The processor time of the process `id`, or of the process group `id`.
pub fn cpu_seconds(id: u32) -> f64 {
    let ticks = |entry: fs::DirEntry| {
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let ours = entry.file_name() == *id.to_string() || fields[2] == id.to_string();
        ours.then(|| fields[11].parse::<f64>().unwrap() + fields[12].parse::<f64>().unwrap())
    };
    fs::read_dir("/proc").unwrap().flatten().filter_map(ticks).sum::<f64>() / 100.0
}
