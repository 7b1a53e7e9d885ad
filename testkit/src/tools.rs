//! Other people's clients and verifiers, installed under `target/` when a test first needs them.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;

use crate::project;

static TOOLS: LazyLock<PathBuf> = LazyLock::new(|| {
    let output = Command::new(project().join("scripts/install-test-tools")).output().unwrap();
    assert!(
        output.status.success(),
        "scripts/install-test-tools failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    project().join("target/test-tools")
});

/// A program of the Python environment, such as `python`, run from the project's root.
pub fn python_tool(name: &str) -> Command {
    let mut command = Command::new(TOOLS.join("python/bin").join(name));
    command.current_dir(project()).env("PYTHONDONTWRITEBYTECODE", "1").env("NO_PROXY", "127.0.0.1,localhost");
    command
}

pub fn python(script: &str) -> Command {
    let mut command = python_tool("python");
    command.arg(script);
    command
}

pub fn node(script: &str) -> Command {
    let mut command = Command::new("node");
    command.current_dir(project()).env("NODE_PATH", TOOLS.join("node/node_modules")).arg(script);
    command
}

/// Runs `command` to its end with `input`, without blocking the test's receivers.
pub async fn output(mut command: Command, input: impl Into<Vec<u8>>) -> Output {
    let input = input.into();
    let run = move || {
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let mut stdin = child.stdin.take().unwrap();
        std::thread::spawn(move || stdin.write_all(&input));
        child.wait_with_output().unwrap()
    };
    tokio::task::spawn_blocking(run).await.unwrap()
}

/// What `command` prints, given that it succeeds.
pub async fn run(command: Command, input: impl Into<Vec<u8>>) -> String {
    let output = output(command, input).await;
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{stdout}\n{stderr}");
    stdout
}

/// The exit code and the error output of `command`, given that it fails.
pub async fn failure(command: Command, input: impl Into<Vec<u8>>) -> (i32, String) {
    let output = output(command, input).await;
    assert!(!output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    (output.status.code().unwrap(), String::from_utf8_lossy(&output.stderr).into_owned())
}
