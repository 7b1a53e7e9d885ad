//! `hookladder config`

use hookladder_settings::Settings;
use hookladder_shared::Profile;

use super::serve;
use crate::flags::SettingFlags;
use crate::roles::Role;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  hookladder config check --config hookladder.toml")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Report every mistake that would stop `serve` with the same flags, variables and file; exits with 2 if there is any
    Check {
        /// The roles that will run [default: all three]
        roles: Vec<Role>,
        #[command(flatten)]
        settings: SettingFlags,
    },
}

pub fn run(Arguments { action: Action::Check { roles, settings } }: Arguments) -> anyhow::Result<()> {
    let (_, Settings { fixed, profiles, .. }) = serve::load(roles, settings)?;
    let webhooks: usize = fixed.apps.values().map(|app| app.webhooks.len()).sum();
    let own_profiles = profiles.keys().filter(|name| Profile::builtin(name).is_none()).count();
    println!(
        "The settings are valid. Defined in the config file: apps {}, webhooks {webhooks}, event types {}, profiles {own_profiles}.",
        fixed.apps.len(),
        fixed.event_types.len(),
    );
    Ok(())
}
