//! Holds a document against the CRD's schema, so that an error can name its field as the API server would.

use serde_json::Value;

use super::{FieldError, Problem};
use crate::text::advise;

/// Checks types, choices, limits and field names. Drops fields that are null, which count as absent.
pub(super) fn check(path: &str, value: &mut Value, schema: &Value) -> Result<(), FieldError> {
    if let (Some(items), Some(max)) = (value.as_array(), schema["maxItems"].as_u64())
        && items.len() as u64 > max
    {
        return Err(Problem::TooMany(max).at(path, format!("{path}[{max}]")));
    }
    if let Some(problem) = wrong_type(value, schema).or_else(|| wrong_value(value, schema)) {
        return Err(problem.at(path, value.as_str().map_or_else(|| value.to_string(), str::to_owned)));
    }
    match value {
        Value::Array(items) => items
            .iter_mut()
            .enumerate()
            .try_for_each(|(i, item)| check(&format!("{path}[{i}]"), item, &schema["items"])),
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.iter_mut().try_for_each(|(name, field)| {
                let schema = field_schema(path, name, schema)?;
                check(format!("{path}.{}", name.escape_debug()).trim_start_matches('.'), field, schema)
            })
        }
        _ => Ok(()),
    }
}

fn field_schema<'a>(path: &str, name: &str, schema: &'a Value) -> Result<&'a Value, FieldError> {
    let Some(known) = schema["properties"].as_object() else { return Ok(&schema["additionalProperties"]) };
    known.get(name).ok_or_else(|| {
        let names: Vec<&str> = known.keys().map(String::as_str).collect();
        Problem::Unknown(advise(name, &names)).at(if path.is_empty() { "top level" } else { path }, name)
    })
}

fn wrong_type(value: &Value, schema: &Value) -> Option<Problem> {
    let (fits, wanted) = match schema["type"].as_str() {
        Some("object") => (value.is_object(), "a mapping"),
        Some("array") => (value.is_array(), "a list"),
        Some("string") => (value.is_string(), "text, in quotes if it looks like a number or a boolean"),
        Some("integer") => (value.is_i64(), "a whole number"),
        Some("boolean") => (value.is_boolean(), "true or false"),
        // YAML reads 1e9 as a float.
        _ => (value.is_string() || value.as_f64().is_some_and(|n| n.fract() == 0.0), "a quantity, such as 512Mi"),
    };
    (!fits).then_some(Problem::Type(wanted))
}

fn wrong_value(value: &Value, schema: &Value) -> Option<Problem> {
    let limit = |name: &str| schema[name].as_f64().map(|limit| limit as i64);
    let too_long = |len: usize, name| limit(name).filter(|&max| len as i64 > max).map(Problem::TooLong);
    match (value, schema["enum"].as_array()) {
        (Value::String(text), Some(choices)) if !choices.contains(value) => {
            let choices: Vec<&str> = choices.iter().filter_map(Value::as_str).filter(|c| !c.is_empty()).collect();
            Some(Problem::Unknown(advise(text, &choices)))
        }
        (Value::String(text), _) => too_long(text.chars().count(), "maxLength"),
        (Value::Object(fields), _) => too_long(fields.len(), "maxProperties"),
        (Value::Number(number), _) => {
            let (min, max) = (limit("minimum")?, limit("maximum")?);
            (!(min..=max).contains(&number.as_i64()?)).then_some(Problem::Range { min, max })
        }
        _ => None,
    }
}
