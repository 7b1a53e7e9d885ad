//! The flags of `hookladder webhooks` for what a receiver demands: credentials, signatures and the shape of the body.

use std::path::PathBuf;

use anyhow::Context;
use hookladder_shared::text;
use serde_json::{Value, json};

use crate::client::given;
use crate::files::read_input;
use crate::flag_values;

#[derive(clap::Args)]
#[command(next_help_heading = "What the receiver demands")]
pub struct ReceiverFlags {
    /// For SQS, EventBridge or S3: a JSON object with kind, region and credentials; `null` removes it
    #[arg(long, value_parser = flag_values::json, value_name = "JSON")]
    destination: Option<Value>,
    /// Further signatures: standard, v2a or both, separated by commas; `none` removes them
    #[arg(long, value_delimiter = ',', value_name = "SCHEMES")]
    also_sign: Option<Vec<String>>,
    /// A template for the body, or preset:slack, preset:discord or preset:teams; `none` removes it
    #[arg(long, value_name = "SOURCE")]
    template: Option<String>,
    /// A JSON object with token_url, client_id and client_secret; `null` removes it
    #[arg(long, value_parser = flag_values::json, value_name = "JSON")]
    oauth2: Option<Value>,
    /// The certificate to present, in PEM. The three TLS files are replaced together, but the key can be left out
    #[arg(long, value_name = "FILE")]
    client_certificate: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "client_certificate")]
    client_key: Option<PathBuf>,
    /// An authority to trust besides the usual ones, in PEM
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Remove its client certificate and its authority
    #[arg(long, conflicts_with_all = ["client_certificate", "ca"])]
    no_tls: bool,
    /// Whether its deliveries are held until `webhooks verify` has passed
    #[arg(long)]
    require_verification: Option<bool>,
}

fn read(path: Option<PathBuf>) -> anyhow::Result<Option<String>> {
    let Some(path) = path else { return Ok(None) };
    Ok(Some(
        text::decode(&read_input(Some(&path))?)
            .with_context(|| format!("{} is not PEM", path.display()))?
            .into(),
    ))
}

impl ReceiverFlags {
    pub fn add_to(self, change: &mut Value) -> anyhow::Result<()> {
        let tls = given(
            json!({"client_certificate": read(self.client_certificate)?, "client_key": read(self.client_key)?, "ca": read(self.ca)?}),
        );
        let fields = [
            (
                "also_sign",
                self.also_sign.map(|names| names.into_iter().filter(|name| name != "none").collect()),
            ),
            ("template", self.template.map(|source| Some(source).filter(|source| source != "none").into())),
            ("destination", self.destination),
            ("oauth2", self.oauth2),
            ("tls", (self.no_tls || tls != json!({})).then_some(tls)),
            ("require_verification", self.require_verification.map(Value::from)),
        ];
        for (name, value) in fields {
            value.into_iter().for_each(|value| change[name] = value);
        }
        Ok(())
    }
}
