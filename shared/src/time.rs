//! Points in time and durations, as users write them and as records store them.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// How far apart the clocks of two nodes are taken to be at most.
pub const CLOCK_SKEW: Millis = 2000;

pub fn now() -> Millis {
    from_system(SystemTime::now())
}

pub fn from_system(time: SystemTime) -> Millis {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, millis)
}

pub fn millis(duration: Duration) -> Millis {
    Millis::try_from(duration.as_millis()).unwrap_or(Millis::MAX)
}

/// The time from `from` to `to`; zero if `to` comes first.
pub fn between(from: Millis, to: Millis) -> Duration {
    Duration::from_millis(u64::try_from(to.saturating_sub(from)).unwrap_or(0))
}

pub fn seconds(at: Millis) -> i64 {
    at.div_euclid(1000)
}

pub fn timestamp(at: Millis) -> Timestamp {
    Timestamp::from_millisecond(at).unwrap_or_default()
}

/// A duration written as text (`"500ms"`, `"5m"`) or as seconds, and shown as seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(pub Duration);

impl Period {
    /// Keeps sums of times and periods far from overflow.
    const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);
}

#[derive(Debug, thiserror::Error)]
#[error("expected a duration such as \"500ms\" or \"5m\", or a number of seconds")]
pub struct InvalidPeriod;

impl FromStr for Period {
    type Err = InvalidPeriod;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let duration = match text.parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(text).ok(),
        };
        duration.filter(|duration| *duration <= Self::LONGEST).map(Self).ok_or(InvalidPeriod)
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

impl Serialize for Period {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.subsec_nanos() {
            0 => serializer.serialize_u64(self.0.as_secs()),
            _ => serializer.serialize_f64(self.0.as_secs_f64()),
        }
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextOrNumber("a duration"))?.parse().map_err(de::Error::custom)
    }
}

/// A point in time written as RFC 3339 or as Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment(pub Timestamp);

#[derive(Debug, thiserror::Error)]
#[error("expected Unix seconds or an RFC 3339 time such as \"2026-01-02T03:04:05Z\"")]
pub struct InvalidMoment;

impl FromStr for Moment {
    type Err = InvalidMoment;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let time = match text.parse::<f64>() {
            Ok(seconds) if seconds.is_finite() => {
                Timestamp::from_millisecond((seconds * 1000.0).round() as Millis).ok()
            }
            // In a query, the `+` of an offset becomes a space unless it is encoded.
            _ => text.parse().ok().or_else(|| {
                let (time, offset) = text.rsplit_once(' ').filter(|(time, _)| time.contains(':'))?;
                format!("{time}+{offset}").parse().ok()
            }),
        };
        // RFC 3339 cannot write a year before 0000.
        time.filter(|time| time.as_second() >= -62_167_219_200).map(Self).ok_or(InvalidMoment)
    }
}

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextOrNumber("a time"))?.parse().map_err(de::Error::custom)
    }
}

struct TextOrNumber(&'static str);

impl de::Visitor<'_> for TextOrNumber {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, as text or as seconds", self.0)
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E>(self, number: f64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_are_text_or_seconds() {
        let periods: Vec<Period> = serde_json::from_str(r#"["500ms", "5m", 2, 0.25, "3"]"#).unwrap();
        assert_eq!(serde_json::to_string(&periods).unwrap(), "[0.5,300,2,0.25,3]");
        for bad in ["-1", "\"soon\"", "1e300", "\"NaN\"", "true"] {
            assert!(serde_json::from_str::<Period>(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn moments_are_rfc_3339_or_seconds() {
        let moments: [Moment; 2] =
            serde_json::from_str(r#"["2026-01-02T04:04:05+01:00", 1767323045]"#).unwrap();
        assert_eq!(moments[0], moments[1]);
        for bad in ["\"2026-01-02T03:04:05\"", "1767323045000", "\"inf\""] {
            assert!(serde_json::from_str::<Moment>(bad).is_err(), "{bad}");
        }
    }
}
