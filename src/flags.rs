//! A flag for every setting.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStringExt;

use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use hookladder_settings::{SECRET_SETTINGS, SETTINGS, Sources};

/// The flags that were given, by setting name. Their values are checked with the other settings,
/// so that all mistakes are reported together.
#[derive(Default)]
pub struct SettingFlags(BTreeMap<String, String>);

fn flags() -> impl Iterator<Item = Arg> {
    let flag = |name: String, help: String| {
        let help = format!("{help} [env: HOOKLADDER_{}]", name.to_uppercase());
        let flag = Arg::new(name.clone()).long(name.replace('_', "-")).value_name("VALUE");
        flag.allow_hyphen_values(true).help(help).help_heading("Settings")
    };
    let config = flag("config".into(), "TOML file of settings, profiles, fixed apps and event types".into());
    let settings = SETTINGS.iter().map(move |setting| match setting.default {
        "" => flag(setting.name.into(), setting.help.into()),
        default => flag(setting.name.into(), format!("{} [default: {default}]", setting.help)),
    });
    let files = SECRET_SETTINGS.map(|name| flag(format!("{name}_file"), format!("File that holds `{name}`")));
    [config].into_iter().chain(settings).chain(files)
}

impl SettingFlags {
    pub fn into_sources(self) -> Sources {
        let environment = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_vec())));
        Sources { flags: self.0, environment: environment.collect(), ..Sources::default() }
    }
}

impl FromArgMatches for SettingFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |flag: Arg| {
            Some((flag.get_id().to_string(), matches.get_one::<String>(flag.get_id().as_str())?.clone()))
        };
        Ok(Self(flags().filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.extend(Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}

impl Args for SettingFlags {
    fn augment_args(command: Command) -> Command {
        command.args(flags())
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}
