//! Lints the scripts as Redis gets them. Above all, this finds a name that none of a script's libraries defines.

use std::process::Command;

#[test]
fn the_assembled_scripts_pass_luacheck() {
    let output = Command::new("luacheck")
        .args([
            "--quiet",
            "--codes",
            "--no-color",
            "--config",
            "lua/.luacheckrc",
            concat!(env!("OUT_DIR"), "/lua"),
        ])
        .output()
        .expect("luacheck, which scripts/test installs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}
