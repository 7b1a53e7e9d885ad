//! Reads the settings. Flags override the environment, which overrides the config file.

#![doc(hidden)]

mod definitions;
mod file;
pub mod fixed;
mod layers;
mod mistake;
mod sources;
mod table;
mod unknown_names;
mod values;

use layers::Layers;
pub use mistake::{Mistake, Problems};
pub use sources::{SECRET_SETTINGS, Sources};
pub use table::{MOST_BATCH_EVENTS, SETTINGS, Setting, Settings};

impl Settings {
    /// Reads and checks everything, and reports all mistakes together. `required` names the
    /// settings that must be given.
    pub fn load(sources: &Sources, required: &[&str]) -> Result<Self, Problems> {
        let mut layers = Layers::new(sources);
        let settings = Self::read(&mut layers);
        layers.require(required);
        if settings.as_ref().is_some_and(|settings| settings.smtp_url.is_some()) {
            layers.require(&["mail_from"]);
        }
        if settings.as_ref().is_some_and(|settings| settings.oidc_issuer.is_some()) {
            layers.require(&["oidc_client_id", "oidc_roles"]);
        }
        let names_aws_identity =
            ["aws_access_key_id", "aws_secret_access_key", "aws_web_identity_token_file", "aws_role_arn"]
                .into_iter()
                .any(|name| layers.is_given(name));
        if names_aws_identity && settings.as_ref().is_some_and(|settings| settings.aws_proof().is_none()) {
            layers.problems.0.push(Mistake::Rule(
                "an AWS identity is either `aws_access_key_id` with `aws_secret_access_key`, or \
                 `aws_web_identity_token_file` with `aws_role_arn`",
            ));
        }
        let Layers { file, mut problems, .. } = layers;
        let Some(mut settings) = settings else { return Err(problems) };
        if sources.always_allow_loopback {
            let loopback =
                ["127.0.0.0/8", "::1/128"].into_iter().filter_map(|text| values::network(text).ok());
            settings.allow_networks.extend(loopback);
        }
        problems.0.extend(unknown_names::find_variables(sources, file.as_ref()));
        if let Some(file) = file {
            settings.fixed.is_from_file = true;
            definitions::add(&file, sources, &mut settings, &mut problems);
        }
        if problems.0.is_empty() { Ok(settings) } else { Err(problems) }
    }
}
