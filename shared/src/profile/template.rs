//! Text with `{{placeholders}}`.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Clock {
    /// The time of this attempt.
    Now,
    /// The time of the event.
    Occurred,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TimeFormat {
    Seconds,
    Millis,
    Rfc3339,
    Rfc3339Seconds,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Variable {
    Type,
    Data,
    Body,
    EventId,
    DeliveryId,
    DeliveryUuid,
    AppId,
    ClientId,
    Time(Clock, TimeFormat),
    Attribute(String),
}

const NAMES: [(&str, Variable); 16] = [
    ("type", Variable::Type),
    ("data", Variable::Data),
    ("body", Variable::Body),
    ("event_id", Variable::EventId),
    ("delivery_id", Variable::DeliveryId),
    ("delivery_uuid", Variable::DeliveryUuid),
    ("app_id", Variable::AppId),
    ("client_id", Variable::ClientId),
    ("now.seconds", Variable::Time(Clock::Now, TimeFormat::Seconds)),
    ("now.millis", Variable::Time(Clock::Now, TimeFormat::Millis)),
    ("now.rfc3339", Variable::Time(Clock::Now, TimeFormat::Rfc3339)),
    ("now.rfc3339_seconds", Variable::Time(Clock::Now, TimeFormat::Rfc3339Seconds)),
    ("occurred.seconds", Variable::Time(Clock::Occurred, TimeFormat::Seconds)),
    ("occurred.millis", Variable::Time(Clock::Occurred, TimeFormat::Millis)),
    ("occurred.rfc3339", Variable::Time(Clock::Occurred, TimeFormat::Rfc3339)),
    ("occurred.rfc3339_seconds", Variable::Time(Clock::Occurred, TimeFormat::Rfc3339Seconds)),
];

#[derive(Debug, thiserror::Error)]
pub enum InvalidTemplate {
    #[error("{{{{{0}}}}} is unknown; the placeholders are {known} and attributes.NAME", known = known_names())]
    UnknownPlaceholder(String),
    #[error("a `{{{{` is never closed")]
    Unclosed,
    #[error("must be JSON in which each placeholder is a whole value, unquoted")]
    NotJson,
}

fn known_names() -> String {
    NAMES.map(|(name, _)| name).join(", ")
}

impl Variable {
    fn named(name: &str) -> Result<Self, InvalidTemplate> {
        if let Some(attribute) = name.strip_prefix("attributes.").filter(|a| !a.is_empty()) {
            return Ok(Self::Attribute(attribute.to_owned()));
        }
        let found = NAMES.into_iter().find(|(known, _)| *known == name);
        found
            .map(|(_, variable)| variable)
            .ok_or_else(|| InvalidTemplate::UnknownPlaceholder(name.to_owned()))
    }
}

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, NAMES.iter().find(|(_, variable)| variable == self)) {
            (Self::Attribute(name), _) => write!(f, "{{{{attributes.{name}}}}}"),
            (_, found) => write!(f, "{{{{{}}}}}", found.map_or("", |(name, _)| name)),
        }
    }
}

#[derive(Debug)]
pub enum Part {
    Text(String),
    Variable(Variable),
}

#[derive(Debug)]
pub struct Template(pub Vec<Part>);

impl Template {
    pub fn parse(mut source: &str) -> Result<Self, InvalidTemplate> {
        let mut parts = Vec::new();
        while let Some(start) = source.find("{{") {
            // Of three braces, the first is text.
            let name_and_rest = source[start..].trim_start_matches('{');
            let text = &source[..source.len() - name_and_rest.len() - 2];
            let (name, rest) = name_and_rest.split_once("}}").ok_or(InvalidTemplate::Unclosed)?;
            parts.extend((!text.is_empty()).then(|| Part::Text(text.to_owned())));
            parts.push(Part::Variable(Variable::named(name.trim())?));
            source = rest;
        }
        parts.extend((!source.is_empty()).then(|| Part::Text(source.to_owned())));
        Ok(Self(parts))
    }

    /// A JSON template, on one line. Each placeholder must stand for a whole value, which is what
    /// lets every value be escaped correctly.
    pub fn parse_json(source: &str) -> Result<Self, InvalidTemplate> {
        let mut template = Self::parse(source)?;
        // A value that is valid neither inside a string nor as a key.
        serde_json::from_str::<serde::de::IgnoredAny>(&template.fill(|_| r#"["x"]"#.into()))
            .map_err(|_| InvalidTemplate::NotJson)?;
        for part in &mut template.0 {
            if let Part::Text(text) = part {
                *text = crate::event::json::minify(text);
            }
        }
        Ok(template)
    }

    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.0.iter().filter_map(|part| match part {
            Part::Variable(variable) => Some(variable),
            Part::Text(_) => None,
        })
    }

    pub fn uses(&self, variable: &Variable) -> bool {
        self.variables().any(|used| used == variable)
    }

    pub fn fill(&self, mut value: impl FnMut(&Variable) -> String) -> String {
        let mut filled = String::new();
        for part in &self.0 {
            match part {
                Part::Text(text) => filled.push_str(text),
                Part::Variable(variable) => filled.push_str(&value(variable)),
            }
        }
        filled
    }

    /// The reverse of filling: passes each value in `text` to `found`, and returns what follows
    /// the template's end. `None` if `text` does not have the template's shape.
    pub fn read<'t>(&self, mut text: &'t str, mut found: impl FnMut(&Variable, &'t str)) -> Option<&'t str> {
        let mut parts = self.0.iter().peekable();
        while let Some(part) = parts.next() {
            match (part, parts.peek()) {
                (Part::Text(literal), _) => text = text.strip_prefix(literal.as_str())?,
                (Part::Variable(variable), next) => {
                    let end = match next {
                        Some(Part::Text(literal)) => text.find(literal.as_str())?,
                        _ => text.len(),
                    };
                    let (value, rest) = text.split_at(end);
                    found(variable, value);
                    text = rest;
                }
            }
        }
        Some(text)
    }
}
