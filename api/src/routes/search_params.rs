//! The parameters by which lists of events are narrowed.

use hookladder_history::Criteria;
use hookladder_model::Invalid;
use hookladder_model::references::fold;
use hookladder_shared::event::pattern;
use hookladder_shared::ids;
use hookladder_shared::time::Moment;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::params::given;

const MAX_TEXT_BYTES: usize = 256;

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SearchParams {
    /// A type, or a pattern such as `order.*`.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// Only events logged then or later: Unix seconds or RFC 3339.
    pub since: Option<String>,
    /// Only events logged then or earlier.
    pub until: Option<String>,
    /// Text to find in the id, the alias, the `data`, the attributes or the ordering key, whatever its case.
    pub q: Option<String>,
    /// A whole value, such as an order number or an e-mail address, whatever its case.
    #[serde(rename = "ref")]
    pub reference: Option<String>,
}

impl SearchParams {
    pub fn criteria(&self) -> Result<Criteria, Invalid> {
        let moment = |field, value: &Option<String>| {
            let parsed = given(value)
                .map(str::parse::<Moment>)
                .transpose()
                .map_err(|error| Invalid::new(field, format!("is wrong: {error}")));
            parsed.map(|moment| moment.map(|Moment(at)| at.as_millisecond()))
        };
        let (since, until) = (moment("since", &self.since)?, moment("until", &self.until)?);
        let (type_pattern, text) = (given(&self.event_type), given(&self.q));
        Invalid::unless(
            since.zip(until).is_none_or(|(since, until)| since <= until),
            "until",
            "must not be before `since`",
        )?;
        Invalid::unless(
            type_pattern.is_none_or(pattern::is_pattern),
            "type",
            &format!("must be {}", pattern::PATTERN_RULE),
        )?;
        let folded = |field, text: Option<&str>| {
            let is_short = text.is_none_or(|text| text.len() <= MAX_TEXT_BYTES);
            Invalid::unless(is_short, field, &format!("may have at most {MAX_TEXT_BYTES} bytes"))
                .map(|()| text.map(fold))
        };
        let (text, reference) = (folded("q", text)?, folded("ref", given(&self.reference))?);
        Ok(Criteria { type_pattern: type_pattern.map(str::to_owned), since, until, text, reference })
    }
}

/// The `app` of a query.
pub fn app_id(parameter: &Option<String>) -> Result<Option<&str>, Invalid> {
    Invalid::unless(given(parameter).is_none_or(ids::is_app_id), "app", "is not an id")
        .map(|()| given(parameter))
}
