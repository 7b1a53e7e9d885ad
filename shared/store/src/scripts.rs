//! Calls of the Lua scripts in the folder `lua/`, which `build.rs` assembles.
//!
//! A script must declare every key that it touches, or Redis Cluster cannot tell that a key is being
//! moved to another node. The caller declares those that it can name. A script that learns of others only
//! by reading replies `need_keys`, and is called again with them (see `lua/lib/prelude.lua`).

use std::collections::HashSet;
use std::fmt::{Display, Write};

use redis::{Cmd, FromRedisValue, Value};

/// The script at this path under `lua/`, with what it includes.
macro_rules! script {
    ($path:literal) => {{
        static SCRIPT: std::sync::LazyLock<$crate::scripts::Script> = std::sync::LazyLock::new(|| {
            $crate::scripts::Script::new(include_str!(concat!(env!("OUT_DIR"), "/lua/", $path, ".lua")))
        });
        &*SCRIPT
    }};
}
pub(super) use script;

pub struct Script {
    source: &'static str,
    hash: String,
}

impl Script {
    pub(super) fn new(source: &'static str) -> Self {
        Self { hash: redis::Script::new(source).get_hash().to_owned(), source }
    }
}

/// Whether `lua/lib/require_trust.lua` refuses an app that has not been checked against the journal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guard {
    Kept,
    /// The journal has nothing of the app.
    Lifted,
}

/// A script with its keys and arguments.
pub struct Call {
    script: &'static Script,
    /// What all of its keys begin with, such as `hookladder:{acme}:`.
    prefix: String,
    first_key: String,
    keys_in_order: Vec<String>,
    declared: HashSet<String>,
    arguments: Cmd,
    guarded_app: Option<String>,
}

impl Call {
    pub(super) fn new(script: &'static Script, prefix: String, first_key: &str) -> Self {
        let first_key = format!("{prefix}{first_key}");
        Self {
            script,
            prefix,
            first_key,
            keys_in_order: Vec::new(),
            declared: HashSet::new(),
            arguments: Cmd::new(),
            guarded_app: None,
        }
    }

    /// For a script that includes `require_trust`.
    pub(super) fn guarded(mut self, app_id: &str) -> Self {
        self.declare("journal");
        Self { guarded_app: Some(app_id.to_owned()), ..self }
    }

    pub(super) fn guarded_app(&self) -> Option<&str> {
        self.guarded_app.as_deref()
    }

    pub(super) fn first_key(&self) -> &str {
        &self.first_key
    }

    fn key(&self, parts: &[&str]) -> String {
        let mut key = String::with_capacity(self.prefix.len() + 64);
        key.push_str(&self.prefix);
        key.extend(parts.iter().copied());
        key
    }

    /// Declares the key with this name after the prefix. Returns false if it was declared already.
    pub(super) fn declare(&mut self, name: impl Display) -> bool {
        let mut key = self.key(&[]);
        let _ = write!(key, "{name}");
        self.declared.insert(key)
    }

    /// For a script that finds its keys by their positions. The name is the `parts` together.
    pub(super) fn next_key(&mut self, parts: &[&str]) -> &mut Self {
        self.keys_in_order.push(self.key(parts));
        self
    }

    pub(super) fn keys(&mut self, names: impl IntoIterator<Item = impl Display>) -> &mut Self {
        for name in names {
            self.declare(name);
        }
        self
    }

    pub(super) fn arg(&mut self, argument: impl redis::ToRedisArgs) -> &mut Self {
        self.arguments.arg(argument);
        self
    }

    pub(super) fn by_hash(&self, found_keys: &[String], guard: Guard) -> Cmd {
        self.command("EVALSHA", &self.script.hash, found_keys, guard)
    }

    /// The same call as `EVAL`, which also teaches the script to the node that runs it.
    pub(super) fn with_source(&self, found_keys: &[String], guard: Guard) -> Cmd {
        self.command("EVAL", self.script.source, found_keys, guard)
    }

    fn command(&self, name: &str, script: &str, found_keys: &[String], guard: Guard) -> Cmd {
        let arguments = self.arguments.args_iter().filter_map(|argument| match argument {
            redis::Arg::Simple(bytes) => Some(bytes),
            _ => None,
        });
        // A batch is hundreds of kilobytes, which would be copied each time that the command outgrew its buffer.
        let parts =
            arguments.clone().chain(self.keys_in_order.iter().chain(&self.declared).map(String::as_bytes));
        let (count, bytes) = parts.fold((0, 0), |(count, bytes), part| (count + 1, bytes + part.len()));
        let mut command = Cmd::with_capacity(count + 5, bytes + script.len() + self.first_key.len() + 32);
        command
            .arg(name)
            .arg(script)
            .arg(1 + self.keys_in_order.len() + self.declared.len() + found_keys.len());
        command.arg(&self.first_key).arg(&self.keys_in_order).arg(&self.declared).arg(found_keys);
        if self.guarded_app.is_some() {
            command.arg(guard == Guard::Lifted);
        }
        for argument in arguments {
            command.arg(argument);
        }
        command
    }
}

/// The keys that a script asks for, if that is its reply.
pub(super) fn keys_needed(reply: &Value) -> Option<Vec<String>> {
    match reply.as_sequence()? {
        [Value::BulkString(tag), keys] if tag == b"need_keys" => Vec::from_redis_value_ref(keys).ok(),
        _ => None,
    }
}
