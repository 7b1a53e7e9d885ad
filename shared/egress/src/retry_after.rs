//! Reads the header `Retry-After`, as servers really write it.

use std::time::Duration;

use hookladder_shared::time::{self, DAY, Millis, Moment, Period};

/// A number from here on is a Unix time, and no count of seconds: as that, it would be over 30 years.
const FIRST_UNIX_TIME: f64 = 1e9;
const FIRST_UNIX_TIME_IN_MILLIS: f64 = 1e12;

/// The wait that `value` asks for, up to 24 hours. Nonsense is ignored.
pub fn parse(value: &str, now: Millis) -> Option<Duration> {
    let wait = match httpdate::parse_http_date(value.trim()) {
        Ok(date) => time::between(now, time::from_system(date)),
        // A proxy joins a repeated header's values with commas.
        Err(_) => parse_other(value.split(',').next()?.trim(), now)?,
    };
    Some(wait.min(DAY))
}

fn parse_other(value: &str, now: Millis) -> Option<Duration> {
    match value.parse::<f64>() {
        Ok(number) if !number.is_finite() => None,
        Ok(millis @ FIRST_UNIX_TIME_IN_MILLIS..) => Some(time::between(now, millis as Millis)),
        Ok(seconds @ FIRST_UNIX_TIME..) => Some(time::between(now, (seconds * 1000.0) as Millis)),
        _ if let Ok(Period(wait)) = value.parse() => Some(wait),
        Ok(_) => None,
        Err(_) => value.parse().ok().map(|Moment(at)| time::between(now, at.as_millisecond())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_a_wait_or_a_time_in_any_usual_spelling_and_at_most_a_day() {
        let now = 1_445_412_470_000;
        for (value, seconds) in [
            ("5", Some(5)),
            ("120.0", Some(120)),
            ("120s", Some(120)),
            ("120, 120", Some(120)),
            ("1445412590", Some(120)),
            ("1445412590000", Some(120)),
            ("2015-10-21T07:28:00Z", Some(10)),
            ("Wed, 21 Oct 2015 07:28:00 GMT", Some(10)),
            ("Tue, 20 Oct 2015 07:28:00 GMT", Some(0)),
            ("999999999", Some(86_400)),
            ("99999999999999999999999", Some(86_400)),
            ("-1", None),
            ("NaN", None),
            ("soon", None),
            ("", None),
        ] {
            assert_eq!(parse(value, now), seconds.map(Duration::from_secs), "{value}");
        }
    }
}
