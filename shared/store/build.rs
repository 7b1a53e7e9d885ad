//! Assembles the Lua scripts, since Redis has no `require`.
//!
//! `lua/lib/` holds libraries, and every other file under `lua/` is a script. A file names the libraries that it uses in
//! a line `-- Includes: a, b`. Each is put before it, once, after the libraries that it names itself.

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

/// The file's text, after that of its libraries which are not `included` yet.
fn assemble(path: &Path, included: &mut Vec<String>) -> Result<String> {
    let own = fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let libraries = own.lines().find_map(|line| line.strip_prefix("-- Includes: "));
    let mut whole = String::new();
    for name in libraries.into_iter().flat_map(|names| names.split(", ")) {
        if included.iter().any(|earlier| earlier == name) {
            continue;
        }
        included.push(name.to_owned());
        whole += &assemble(Path::new(&format!("lua/lib/{name}.lua")), included)?;
        // Every test runs a debug build, and so fails if a script touches a key that it has not declared.
        if name == "prelude" && env::var("CARGO_CFG_DEBUG_ASSERTIONS").is_ok() {
            whole += &fs::read_to_string("lua/lib/check_keys.lua")?;
        }
    }
    Ok(whole + &own)
}
