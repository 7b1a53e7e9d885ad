//! Finds each setting in the flags, the environment or the config file.

use std::path::PathBuf;

use crate::file::{ConfigFile, text_of};
use crate::mistake::{Mistake, Problems};
use crate::sources::{SECRET_SETTINGS, Sources, read_text};

pub fn variable(name: &str) -> String {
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

pub struct Layers<'a> {
    sources: &'a Sources,
    pub file: Option<ConfigFile>,
    pub problems: Problems,
    given: Vec<&'static str>,
}

impl<'a> Layers<'a> {
    pub fn new(sources: &'a Sources) -> Self {
        let mut layers = Self { sources, file: None, problems: Problems::default(), given: Vec::new() };
        if let Some(path) = [Layer::Flags, Layer::Environment].iter().find_map(|l| layers.look(*l, "config"))
        {
            layers.file = ConfigFile::read(PathBuf::from(path.text), &mut layers.problems);
        }
        layers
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

    fn find(&self, name: &str) -> Result<Option<Given>, Mistake> {
        for layer in [Layer::Flags, Layer::Environment, Layer::File, Layer::Fallbacks] {
            let path = SECRET_SETTINGS.contains(&name).then(|| self.look(layer, &format!("{name}_file")));
            match (self.look(layer, name), path.flatten()) {
                (Some(value), Some(path)) => {
                    return Err(Mistake::SetTwice(value.origin, path.origin));
                }
                (None, Some(Given { origin, text })) => {
                    return match read_text(text.as_ref()).map(|text| text.trim().to_owned()) {
                        Ok(text) if text.is_empty() => Err(Mistake::Rule("the file is empty").at(origin)),
                        Ok(text) => Ok(Some(Given { origin, text })),
                        Err(error) => Err(error.at(origin)),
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
        parse: impl Fn(&str) -> Result<T, Mistake>,
    ) -> Option<T> {
        let Some(given) = self.find(name).transpose() else { return parse(default).ok() };
        self.given.push(name);
        let value = given.and_then(|Given { origin, text }| {
            parse(&text).map_err(|cause| match SECRET_SETTINGS.contains(&name) {
                true => cause.at(origin),
                false => cause.at(format!("{origin} is {text:?}")),
            })
        });
        value.map_err(|problem| self.problems.0.push(problem)).or_else(|()| parse(default)).ok()
    }

    pub fn is_given(&self, name: &str) -> bool {
        self.given.contains(&name)
    }

    pub fn require(&mut self, names: &[&str]) {
        for name in names.iter().filter(|name| !self.given.contains(name)) {
            let (variable, flag) = (variable(name), name.replace('_', "-"));
            self.problems.0.push(Mistake::Required { variable, flag });
        }
    }
}
