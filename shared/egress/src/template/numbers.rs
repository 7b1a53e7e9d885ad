//! Reads an event's `data` for a template, so that every number is printed with all of its digits.
//!
//! MiniJinja has whole numbers of 128 bits, and floats. A number that is neither gets the nearest float that no other
//! number of the event has. The template computes with that float, and where it prints it, the digits are put back.

use std::collections::{HashMap, HashSet};

use hookladder_shared::event::json;
use minijinja::Value;

#[derive(Default)]
pub struct LongNumbers {
    /// The bits of the event's ordinary floats, and of those that stand for a long number.
    taken: HashSet<u64>,
    /// Each number as it was published, by the bits of the float that stands for it.
    spellings: HashMap<u64, String>,
    /// For each spelling, the float that stands for it.
    stand_ins: HashMap<String, f64>,
    /// For the float that is nearest to some numbers, the last one that was given to any of them.
    last_given: HashMap<u64, f64>,
}

fn significant_digits(number: &str) -> String {
    number.split(['e', 'E']).next().unwrap_or_default().replace(['-', '.'], "").trim_matches('0').to_owned()
}

/// The float that has all the digits of `token`, if that is a number with a fraction or an exponent.
fn exact_float(token: &str) -> Option<f64> {
    let float = float_of(token)?;
    (float.is_finite() && significant_digits(&format!("{float:e}")) == significant_digits(token))
        .then_some(float)
}

fn float_of(token: &str) -> Option<f64> {
    token.parse().ok().filter(|_| token.contains(['.', 'e', 'E']))
}

impl LongNumbers {
    /// `data` is valid JSON.
    pub fn read(data: &str) -> (Value, Self) {
        let taken = json::tokens(data).filter_map(exact_float).map(f64::to_bits).collect();
        let (mut numbers, mut values, mut outer) =
            (Self { taken, ..Self::default() }, Vec::new(), Vec::new());
        for token in json::tokens(data) {
            let value = match token {
                ":" | "," => continue,
                "{" | "[" => {
                    outer.push(std::mem::take(&mut values));
                    continue;
                }
                "]" => Value::from(std::mem::replace(&mut values, outer.pop().unwrap_or_default())),
                "}" => {
                    let mut members =
                        std::mem::replace(&mut values, outer.pop().unwrap_or_default()).into_iter();
                    Value::from_pairs(std::iter::from_fn(|| members.next().zip(members.next())))
                }
                "null" => Value::from(()),
                "true" | "false" => Value::from(token == "true"),
                _ if token.starts_with('"') => Value::from(&*json::unquote(token)),
                _ => numbers.read_number(token),
            };
            values.push(value);
        }
        (values.pop().unwrap_or_default(), numbers)
    }

    fn read_number(&mut self, spelling: &str) -> Value {
        if let Ok(whole) = spelling.parse::<i64>() {
            return whole.into();
        }
        if let Ok(whole) = spelling.parse::<i128>() {
            return whole.into();
        }
        if let Some(float) = exact_float(spelling) {
            return float.into();
        }
        let nearest = spelling.parse::<f64>().unwrap_or_default().clamp(f64::MIN, f64::MAX);
        let stand_in = self.stand_ins.entry(spelling.into()).or_insert_with(|| {
            let float = self.last_given.entry(nearest.to_bits()).or_insert(nearest);
            while !self.taken.insert(float.to_bits()) {
                *float = if nearest < 0.0 { float.next_up() } else { float.next_down() };
            }
            self.spellings.insert(float.to_bits(), spelling.into());
            *float
        });
        (*stand_in).into()
    }

    /// What an expression has `printed`, with digits in place of the floats that stand for them. `None` if there are none.
    pub fn restore(&self, printed: &str) -> Option<String> {
        let spelling = |token: &str| self.spellings.get(&float_of(token)?.to_bits());
        (!self.spellings.is_empty() && json::tokens(printed).any(|token| spelling(token).is_some())).then(
            || json::tokens(printed).map(|token| spelling(token).map_or(token, String::as_str)).collect(),
        )
    }
}
