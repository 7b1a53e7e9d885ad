//! `hookladder serve`

use hookladder_node::settings::Settings;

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

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let roles = if arguments.roles.is_empty() { roles::ALL.to_vec() } else { arguments.roles };
    let mut required = hookladder_node::REQUIRED.to_vec();
    required.extend(roles.contains(&Role::Api).then_some("admin_token"));
    let settings = Settings::load(&arguments.settings.into_sources(), &required)?;
    let listeners = Listeners::bind(&settings, &roles)?;
    let mut signals = Signals::catch()?;
    hookladder_telemetry::init("info")?;
    roles::start(settings, &roles, listeners)?.until_signal(&mut signals).await
}
