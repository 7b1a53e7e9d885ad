//! Assembles the Lua scripts, since Redis has no `require`.
//!
//! `lua/lib/` holds libraries, and every other file under `lua/` is a script. A file names the libraries that it uses in
//! a line `-- Includes: a, b`. Each is put after that line, once.
//!
//! Defining a library's functions takes Redis time in every call. So the scripts that run for each event have that line
//! inside the rare branch that needs it.

use std::error::Error;
use std::path::Path;
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=lua");
    let assembled = Path::new(&env::var("OUT_DIR")?).join("lua");
    if assembled.exists() {
        fs::remove_dir_all(&assembled)?;
    }
    for folder in fs::read_dir("lua")? {
        let folder = folder?;
        if folder.file_name() == "lib" || !folder.path().is_dir() {
            continue;
        }
        fs::create_dir_all(assembled.join(folder.file_name()))?;
        for script in fs::read_dir(folder.path())? {
            let path = script?.path();
            fs::write(assembled.join(path.strip_prefix("lua")?), assemble(&path, &mut Vec::new())?)?;
        }
    }
    Ok(())
}

/// The file's text, with those of its libraries that are not `included` yet.
fn assemble(path: &Path, included: &mut Vec<String>) -> Result<String> {
    let own = fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let mut whole = String::new();
    for line in own.lines() {
        whole += &format!("{line}\n");
        let Some(names) = line.trim_start().strip_prefix("-- Includes: ") else { continue };
        // What a block includes is gone at the block's end.
        let included = if line.starts_with(' ') { &mut included.clone() } else { &mut *included };
        for name in names.split(", ") {
            whole += &library(name, included)?;
        }
    }
    Ok(whole)
}

fn library(name: &str, included: &mut Vec<String>) -> Result<String> {
    if included.iter().any(|earlier| earlier == name) {
        return Ok(String::new());
    }
    included.push(name.to_owned());
    let mut text = assemble(Path::new(&format!("lua/lib/{name}.lua")), included)?;
    // Every test runs a debug build, and so fails if a script touches a key that it has not declared.
    if name == "prelude" && env::var("CARGO_CFG_DEBUG_ASSERTIONS").is_ok() {
        text += &fs::read_to_string("lua/lib/check_keys.lua")?;
    }
    Ok(text)
}
