//! `hookladder serve`

use hookladder_settings::{Problems, Settings};

use crate::flags::SettingFlags;
use crate::roles;
use crate::roles::{Listeners, Role};
use crate::signals::Signals;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder serve
  hookladder serve dispatcher retrier --config hookladder.toml")]
pub struct Arguments {
    /// The roles to run [default: all three]
    roles: Vec<Role>,
    #[command(flatten)]
    settings: SettingFlags,
}

/// The roles to run, and settings that are enough for them.
pub fn load(roles: Vec<Role>, flags: SettingFlags) -> Result<(Vec<Role>, Settings), Problems> {
    let roles = if roles.is_empty() { roles::ALL.to_vec() } else { roles };
    let mut required = hookladder_node::REQUIRED.to_vec();
    required.extend(roles.contains(&Role::Api).then_some("admin_token"));
    Ok((roles, Settings::load(&flags.into_sources(), &required)?))
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (roles, settings) = load(arguments.roles, arguments.settings)?;
    let listeners = Listeners::bind(&settings, &roles)?;
    let mut signals = Signals::catch()?;
    hookladder_telemetry::init("info")?;
    roles::start(settings, &roles, listeners)?.until_signal(&mut signals).await
}
