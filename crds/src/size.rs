//! Sizes as users write them: a Kubernetes quantity, an integer or a percentage.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

const MAX_LEN: usize = 24;

/// A size as it was written, not yet checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Written")]
pub struct Size(String);

#[derive(Deserialize)]
#[serde(untagged)]
enum Written {
    Number(serde_json::Number),
    Text(String),
}

/// A checked size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    Bytes(u64),
    /// From 1 to 100. `0%` is `Bytes(0)`.
    Percent(u8),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    #[error("is not a quantity; write a number with Ki, Mi, Gi or Ti, such as 512Mi")]
    Malformed,
    #[error("has a unit that Kubernetes does not know; write {0}")]
    Unit(String),
    #[error("means thousandths of a byte; write {0}Mi")]
    Milli(String),
    #[error("is negative; write 0 or more")]
    Negative,
    #[error("is not a whole percentage from 0% to 100%")]
    Percent,
}

impl Size {
    /// Reads the size as Kubernetes would: a fraction of a byte rounds up, and a huge value saturates.
    pub fn amount(&self) -> Result<Amount, SizeError> {
        if self.0.starts_with('-') {
            return Err(SizeError::Negative);
        }
        match self.0.strip_suffix('%') {
            Some(number) => percent(number).ok_or(SizeError::Percent),
            None if self.0.len() > MAX_LEN => Err(SizeError::Malformed),
            None => quantity(self.0.strip_prefix('+').unwrap_or(&self.0)).map(Amount::Bytes),
        }
    }
}

impl Amount {
    /// This much of `whole`, and never more than all of it.
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.min(whole),
            Self::Percent(percent) => (u128::from(whole) * u128::from(percent) / 100).try_into().unwrap_or(whole),
        }
    }
}

fn percent(number: &str) -> Option<Amount> {
    let plain = number.len() <= 3 && number.bytes().all(|b| b.is_ascii_digit());
    match number.parse().ok().filter(|_| plain)? {
        0 => Some(Amount::Bytes(0)),
        percent @ 1..=100 => Some(Amount::Percent(percent)),
        _ => None,
    }
}

fn quantity(text: &str) -> Result<u64, SizeError> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| SizeError::Malformed)?;
    let (twos, tens) = scale(unit).ok_or_else(|| unit_error(number, unit))?;
    let tens = tens - fraction.len() as i32;
    let Some(scaled) = digits.checked_mul(1 << twos) else { return Ok(u64::MAX) };
    let power = 10u128.saturating_pow(tens.unsigned_abs());
    let bytes = if tens < 0 { scaled.div_ceil(power) } else { scaled.saturating_mul(power) };
    Ok(bytes.try_into().unwrap_or(u64::MAX))
}

/// A unit as a power of two and a power of ten.
fn scale(unit: &str) -> Option<(usize, i32)> {
    let binary = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"].iter().position(|&u| u == unit);
    let decimal = ["", "k", "M", "G", "T", "P", "E"].iter().position(|&u| u == unit);
    let exponent = || {
        let exponent = unit.strip_prefix(['e', 'E']).filter(|e| e.trim_start_matches(['+', '-']).len() <= 2)?;
        Some((0, exponent.parse().ok()?))
    };
    binary.map(|n| (10 * n, 0)).or(decimal.map(|n| (0, 3 * n as i32))).or_else(exponent)
}

fn unit_error(number: &str, unit: &str) -> SizeError {
    let upper = unit.trim().to_ascii_uppercase();
    match upper.trim_end_matches('B').trim_end_matches('I') {
        _ if unit == "m" => SizeError::Milli(number.to_owned()),
        "" => SizeError::Unit(number.to_owned()),
        letter @ ("K" | "M" | "G" | "T") => SizeError::Unit(format!("{number}{letter}i")),
        _ => SizeError::Malformed,
    }
}

impl From<Written> for Size {
    fn from(written: Written) -> Self {
        Self(match written {
            Written::Number(number) => number.to_string(),
            Written::Text(text) => text,
        })
    }
}

impl From<&str> for Size {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl From<Amount> for Size {
    /// The one spelling of an amount, in the largest unit that divides it.
    fn from(amount: Amount) -> Self {
        Self(match amount {
            Amount::Percent(percent) => format!("{percent}%"),
            Amount::Bytes(0) => "0".to_owned(),
            Amount::Bytes(bytes) => {
                let steps = (bytes.trailing_zeros() / 10).min(4);
                format!("{}{}", bytes >> (10 * steps), ["", "Ki", "Mi", "Gi", "Ti"][steps as usize])
            }
        })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl JsonSchema for Size {
    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": MAX_LEN})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_mean_what_they_mean_to_kubernetes() {
        let cases = [
            ("0", 0),
            ("+4096", 4096),
            ("1.5Gi", 3 << 29),
            (".5Mi", 1 << 19),
            ("5.Ki", 5120),
            ("1k", 1000),
            ("129M", 129_000_000),
            ("129e6", 129_000_000),
            ("1E3", 1000),
            ("1E", 10u64.pow(18)),
            ("0.1Ki", 103),
            ("1e-99", 1),
            ("1e99", u64::MAX),
            ("9999999999999999999999Ei", u64::MAX),
        ];
        for (text, bytes) in cases {
            assert_eq!(Size::from(text).amount(), Ok(Amount::Bytes(bytes)), "{text}");
        }
    }

    #[test]
    fn a_wrong_unit_is_refused_with_the_right_one() {
        for (text, fix) in [("32MB", "32Mi"), ("512m", "512Mi"), ("1 Gi", "1Gi"), ("2gib", "2Gi"), ("64K", "64Ki")] {
            let error = Size::from(text).amount().unwrap_err().to_string();
            assert!(error.ends_with(&format!("write {fix}")), "{text}: {error}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", ".", "Gi", "1.2.3", "-1Gi", "1e", "1e100", "1e+-1", "++1", "1é", "101%", "+5%", "2.5%", "%"] {
            assert!(Size::from(text).amount().is_err(), "{text:?}");
        }
    }

    #[test]
    fn an_amount_survives_being_written() {
        let sizes = [0, 1, 1000, 1024, 3 << 29, 64 << 40, 1 << 60].map(Amount::Bytes);
        for amount in sizes.into_iter().chain([Amount::Percent(5)]) {
            assert_eq!(Size::from(amount).amount(), Ok(amount));
        }
    }
}
