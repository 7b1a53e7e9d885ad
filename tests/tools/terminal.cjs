// A shell that a test types into, as a reader of the manual would.
const { spawn } = require("node:child_process");
const { once } = require("node:events");

const TIMEOUT_MS = 90_000;

module.exports = class Terminal {
  /** All that it has printed. */
  output = "";
  /** How much of the output has been matched. Later lines are looked for only after that. */
  #seen = 0;
  #shell;
  #closed;

  constructor(cwd, env) {
    // It leads a process group of its own, so that a signal reaches the program that it runs and nothing else.
    this.#shell = spawn("bash", [], { cwd, env, detached: true, stdio: ["pipe", "pipe", "inherit"] });
    this.#closed = once(this.#shell, "close");
    this.#shell.stdout.setEncoding("utf8").on("data", (text) => {
      this.output += text;
    });
    // If the shell has ended, the next wait reports that, with its output.
    this.#shell.stdin.on("error", () => {});
    // The shell outlives Ctrl-C, and ends when a command fails for any other reason.
    this.type("exec 2>&1; set -o pipefail; trap : INT; trap '[[ $? = 130 ]] || exit 1' ERR");
  }

  type(commands) {
    this.#shell.stdin.write(`${commands}\n`);
  }

  pressCtrlC() {
    process.kill(-this.#shell.pid, "SIGINT");
  }

  /** Waits until a whole line matches `pattern`, which is the source of a regular expression. */
  async waitForLine(pattern) {
    const [line, signal] = [new RegExp(`^${pattern}\n`, "m"), AbortSignal.timeout(TIMEOUT_MS)];
    for (;;) {
      const match = line.exec(this.output.slice(this.#seen));
      if (match) {
        this.#seen += match.index + match[0].length;
        return;
      }
      const printed = once(this.#shell.stdout, "data", { signal }).then(Boolean, () => false);
      if (!(await Promise.race([printed, this.#closed.then(() => false)]))) {
        throw new Error(`No line matches ${pattern} in:\n${this.output}`);
      }
    }
  }

  /** Stops whatever is running, and waits until it has ended. */
  async close() {
    if (this.#shell.exitCode === null && this.#shell.signalCode === null) {
      this.#shell.stdin.end();
      this.pressCtrlC();
    }
    await this.#closed;
  }
};
