//! Finds each setting in the flags, the environment or the config file.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use super::SECRET_SETTINGS;
use super::file::{ConfigFile, text_of};

/// Where settings come from.
#[derive(Clone, Default)]
pub struct Sources {
    /// By setting name, such as `amqp_url`.
    pub flags: BTreeMap<String, String>,
    /// By variable name. Values are bytes, since a signing key need not be text.
    pub environment: BTreeMap<String, Vec<u8>>,
    /// By setting name; they apply where nothing else does.
    pub fallbacks: BTreeMap<String, String>,
    /// Adds loopback to `allow_networks`, for development.
    pub always_allow_loopback: bool,
}

/// Everything that is wrong with the settings.
#[derive(Debug, Default, thiserror::Error)]
pub struct Problems(pub Vec<String>);

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the settings are not usable:")?;
        self.0.iter().try_for_each(|problem| write!(f, "\n  - {problem}"))
    }
}

pub fn read_text(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let text = crate::text::decode(&bytes).map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(text.into_owned())
}

fn variable(name: &str) -> String {
    format!("HOOKLADDER_{}", name.to_uppercase())
}

#[derive(Clone, Copy)]
enum Layer {
    Flags,
    Environment,
    File,
    Fallbacks,
}

/// A setting's text, and where it was found.
struct Given {
    origin: String,
    text: String,
}

pub struct Values<'a> {
    sources: &'a Sources,
    pub file: Option<ConfigFile>,
    pub problems: Problems,
    given: Vec<&'static str>,
}

impl<'a> Values<'a> {
    pub fn new(sources: &'a Sources) -> Self {
        let mut values = Self { sources, file: None, problems: Problems::default(), given: Vec::new() };
        if let Some(path) = [Layer::Flags, Layer::Environment].iter().find_map(|l| values.look(*l, "config"))
        {
            values.file = ConfigFile::read(PathBuf::from(path.text), &mut values.problems);
        }
        values
    }

    fn look(&self, layer: Layer, name: &str) -> Option<Given> {
        let (origin, text) = match layer {
            Layer::Flags => (format!("--{}", name.replace('_', "-")), self.sources.flags.get(name)?.clone()),
            Layer::Environment => {
                let bytes = self.sources.environment.get(&variable(name))?;
                (variable(name), String::from_utf8_lossy(bytes).into_owned())
            }
            Layer::File => {
                let file = self.file.as_ref()?;
                let mut text = text_of(file.settings.get(name)?);
                if name.ends_with("_file") && !text.trim().is_empty() {
                    text = file.beside(text.trim()).display().to_string();
                }
                (format!("{}: {name}", file.path.display()), text)
            }
            Layer::Fallbacks => (name.to_owned(), self.sources.fallbacks.get(name)?.clone()),
        };
        let text = text.trim().to_owned();
        // Deployment tools set a variable to nothing where they mean to leave it out.
        (!text.is_empty()).then_some(Given { origin, text })
    }

    fn find(&self, name: &str) -> Result<Option<Given>, String> {
        for layer in [Layer::Flags, Layer::Environment, Layer::File, Layer::Fallbacks] {
            let path = SECRET_SETTINGS.contains(&name).then(|| self.look(layer, &format!("{name}_file")));
            match (self.look(layer, name), path.flatten()) {
                (Some(value), Some(path)) => {
                    return Err(format!("{} and {} are both set; keep one", value.origin, path.origin));
                }
                (None, Some(Given { origin, text })) => {
                    return match read_text(text.as_ref()).map(|text| text.trim().to_owned()) {
                        Ok(text) if text.is_empty() => Err(format!("{origin}: the file is empty")),
                        Ok(text) => Ok(Some(Given { origin, text })),
                        Err(error) => Err(format!("{origin}: {error}")),
                    };
                }
                (Some(value), None) => return Ok(Some(value)),
                (None, None) => {}
            }
        }
        Ok(None)
    }

    pub fn parse<T>(
        &mut self,
        name: &'static str,
        default: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        let Some(given) = self.find(name).transpose() else { return parse(default).ok() };
        self.given.push(name);
        let value = given.and_then(|Given { origin, text }| {
            parse(&text).map_err(|cause| match SECRET_SETTINGS.contains(&name) {
                true => format!("{origin}: {cause}"),
                false => format!("{origin} is {text:?}: {cause}"),
            })
        });
        value.map_err(|problem| self.problems.0.push(problem)).or_else(|()| parse(default)).ok()
    }

    pub fn require(&mut self, names: &[&str]) {
        for name in names.iter().filter(|name| !self.given.contains(name)) {
            let (variable, flag) = (variable(name), name.replace('_', "-"));
            self.problems.0.push(format!("{variable} is required (or {variable}_FILE, or --{flag})"));
        }
    }
}
