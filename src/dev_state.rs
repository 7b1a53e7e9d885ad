//! What `dev` remembers between runs, and how client commands find it.

use std::fs;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use hookladder_model::keyring::Keyring;
use hookladder_shared::ids;
use serde::{Deserialize, Serialize};

const FILE: &str = "dev.json";

#[derive(Serialize, Deserialize)]
pub struct State {
    pub admin_token: String,
    pub encryption_key: String,
    pub service_password: String,
    /// Ports are kept if they are still free, so that printed URLs stay valid.
    pub amqp_port: Option<u16>,
    pub redis_port: Option<u16>,
    pub postgres_port: Option<u16>,
    pub demo: Option<Demo>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Demo {
    pub webhook_id: String,
    pub secret: String,
}

/// Hookladder's folder for this user.
pub fn home() -> anyhow::Result<PathBuf> {
    let chosen = std::env::var_os("XDG_STATE_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    let base = chosen.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(base.context("there is no home folder; give --data-dir")?.join("hookladder"))
}

fn create_private(folder: &Path) -> std::io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

fn write_private(path: &Path, content: &impl Serialize) -> anyhow::Result<()> {
    Ok(crate::files::replace_file(path, &serde_json::to_vec_pretty(content)?)?)
}

fn word() -> String {
    ids::random::<24>().replace(['-', '_'], "")
}

impl State {
    /// The state in `folder`, and a lock that keeps a second `dev` out of it.
    pub fn open(folder: &Path) -> anyhow::Result<(Self, File)> {
        let shown = folder.display();
        let lock = create_private(folder).and_then(|()| File::create(folder.join("dev.lock")));
        let lock = lock.with_context(|| format!("cannot write to {shown}"))?;
        lock.try_lock().map_err(|_| {
            anyhow!("another `hookladder dev` uses {shown}; stop it, or give another --data-dir")
        })?;
        // These hold the services' password, whatever the mode of a folder that existed before.
        ["rabbitmq", "redis", "postgresql"]
            .iter()
            .try_for_each(|service| create_private(&folder.join(service)))?;
        if folder.join(FILE).exists() {
            let saved = fs::read(folder.join(FILE)).with_context(|| format!("cannot read {shown}/{FILE}"))?;
            return Ok((
                serde_json::from_slice(&saved).with_context(|| format!("{shown}/{FILE} is damaged"))?,
                lock,
            ));
        }
        let state = Self {
            admin_token: format!("hla_{}", word()),
            encryption_key: Keyring::generate_key(),
            service_password: format!("p{}", &word()[..12]),
            amqp_port: None,
            redis_port: None,
            postgres_port: None,
            demo: None,
        };
        state.save(folder)?;
        Ok((state, lock))
    }

    pub fn save(&self, folder: &Path) -> anyhow::Result<()> {
        write_private(&folder.join(FILE), self)
    }
}

/// The address and token of the `dev` that started last.
#[derive(Serialize, Deserialize)]
pub struct Announced {
    pub url: String,
    pub token: String,
}

/// Tells client commands of this `dev`, for as long as the returned file is open.
pub fn announce(url: &str, token: &str) -> anyhow::Result<File> {
    let path = home()?.join("running.json");
    create_private(&home()?)?;
    write_private(&path, &Announced { url: url.to_owned(), token: token.to_owned() })?;
    let file = File::open(path)?;
    file.lock_shared()?;
    Ok(file)
}

/// The running `dev`, if there is one.
pub fn announced() -> Option<Announced> {
    let file = File::open(home().ok()?.join("running.json")).ok()?;
    file.try_lock().err()?;
    serde_json::from_reader(file).ok()
}
