//! Orders JSON numbers by their exact value. As floats, 1000.0000000000000001 would not be above 1000.

use std::cmp::Reverse;

/// The order of the variants is that of the numbers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Decimal {
    Negative(Reverse<Magnitude>),
    Zero,
    Positive(Magnitude),
}

/// `0.<digits>` times ten to the `exponent`. The digits neither begin nor end with a zero.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Magnitude {
    exponent: i64,
    digits: String,
}

impl Decimal {
    /// `literal` is a token of valid JSON. Returns `None` if it is no number.
    pub fn of(literal: &str) -> Option<Self> {
        let unsigned = literal.strip_prefix('-').unwrap_or(literal);
        if !unsigned.starts_with(|first: char| first.is_ascii_digit()) {
            return None;
        }
        let (mantissa, power) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all_digits = [whole, fraction].concat();
        let significant = all_digits.trim_start_matches('0');
        if significant.is_empty() {
            return Some(Self::Zero);
        }
        let power = power.parse().unwrap_or(if power.starts_with('-') { i64::MIN } else { i64::MAX });
        let magnitude = Magnitude {
            exponent: power.saturating_add(significant.len() as i64 - fraction.len() as i64),
            digits: significant.trim_end_matches('0').to_owned(),
        };
        Some(if literal.starts_with('-') {
            Self::Negative(Reverse(magnitude))
        } else {
            Self::Positive(magnitude)
        })
    }

    /// `None` if it has a fraction, or is too large.
    pub fn as_whole(&self) -> Option<i128> {
        let (sign, Magnitude { exponent, digits }) = match self {
            Self::Negative(Reverse(magnitude)) => (-1, magnitude),
            Self::Zero => return Some(0),
            Self::Positive(magnitude) => (1, magnitude),
        };
        let zeros = u32::try_from(exponent.saturating_sub(digits.len() as i64)).ok()?;
        (sign * digits.parse::<i128>().ok()?).checked_mul(10_i128.checked_pow(zeros)?)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn spelling_does_not_matter_and_every_digit_does() {
        let rising = [
            "-1e999",
            "-10",
            "-9.5",
            "0",
            "1e-999",
            "0.05",
            "1000",
            "1000.0000000000000001",
            "9007199254740993",
            "1e99999999999999999999",
        ];
        assert!(rising.map(Decimal::of).is_sorted_by(|a, b| a.is_some() && a < b));
        for (first, second) in [("1000", "1.000E+3"), ("0.050", "5e-2"), ("-0.0", "0e7")] {
            assert_eq!(Decimal::of(first), Decimal::of(second));
        }
        assert_eq!(Decimal::of("\"7\""), None);
    }

    proptest! {
        #[test]
        fn the_order_is_that_of_floats_where_those_are_exact(a in -1e6..1e6_f64, b in -1e6..1e6_f64) {
            let order = Decimal::of(&format!("{a}")).cmp(&Decimal::of(&format!("{b:e}")));
            prop_assert_eq!(Some(order), a.partial_cmp(&b));
        }
    }
}
