//! Reading what the user names, and writing without leaving half a file.

use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Context;

/// Replaces the file in one step, readable by this user alone.
pub fn replace_file(path: &Path, content: &[u8]) -> std::io::Result<()> {
    // A link or a device is written through, not replaced.
    if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return std::fs::write(path, content);
    }
    let draft = path.with_added_extension(format!("{}.tmp", std::process::id()));
    let mut file =
        std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    std::fs::rename(draft, path)
}

/// The bytes of a file, or of standard input for `-` or no path.
pub fn read_input(path: Option<&Path>) -> anyhow::Result<Vec<u8>> {
    if let Some(path) = path.filter(|path| *path != Path::new("-")) {
        return std::fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    }
    let mut bytes = Vec::new();
    std::io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes)
}
