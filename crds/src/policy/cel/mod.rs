//! The CRD, with the checks by which the API server refuses a bad policy. `pool` makes the same checks in Rust.

mod rules;

use std::ops::RangeInclusive;
use std::time::Duration;

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::pool::{LINE_SIZES, MAX_L1, MAX_L2, RESIDENCIES};
use super::write_back::{IDLE_DELAYS, MAX_AGES};
use super::{CachePolicy, CachePolicySpec};
use crate::names::{MAX_POLICY_NAME, UNCACHED_POOL};
use crate::{Amount, Period, Size, period};

/// A quantity that is not negative and not in thousandths.
const QUANTITY: &str = "^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE]|[eE][-+]?[0-9]{1,2})?$";
const PERCENTAGE: &str = "^(100|0?[0-9]{1,2})%$";
const UNITS: &str = "with a unit such as Mi or Gi (32Mi, not 32MB or 32m), and not negative";

/// The CustomResourceDefinition.
pub(crate) fn definition() -> Value {
    let mut crd = json!(CachePolicy::crd());
    let root = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    root["required"] = json!([]);
    for field in ["apiVersion", "kind"] {
        root["properties"][field] = json!({"type": "string"});
    }
    root["properties"]["metadata"] =
        json!({"type": "object", "properties": {"name": {"type": "string", "maxLength": MAX_POLICY_NAME}}});
    let reserved = format!("the name {UNCACHED_POOL} is reserved for uncached volumes; choose another");
    require(root, &format!("self.metadata.name != '{UNCACHED_POOL}'"), &reserved)["fieldPath"] =
        json!(".metadata.name");

    let spec = &mut root["properties"]["spec"];
    spec["default"] = json!(CachePolicySpec::default());
    forbid_nulls(spec);
    line_size(field(spec, "lineSize"));
    size(spec, "l1.size", MAX_L1, false);
    size(spec, "l2.size", MAX_L2, true);
    size(spec, "parentCache.maxSize", MAX_L2, true);
    require(
        field(spec, "l2.path"),
        r"self.startsWith('/') && !(self + '/').contains('/../') && !self.matches('[[:cntrl:]]')",
        "must be an absolute path without '..' or control characters, such as /mnt/nvme/larder",
    );
    for path in ["l1.size", "l2.size", "parentCache.maxSize"] {
        whole_line(spec, path, true);
    }
    for path in ["sequentialCutoff", "l2.minFree", "claimLimits.maxPinned"] {
        size(spec, path, MAX_L2, false);
    }
    period(field(spec, "l2.minResidency"), RESIDENCIES);
    write_back(spec);
    rules::qos(field(spec, "qos"));
    rules::qos(field(spec, "parentCache.qos"));
    rules::rules(spec);
    selection(spec);
    crd
}

/// A null that is allowed is stored as null. One that is not is dropped, and gets the default.
pub(crate) fn forbid_nulls(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.remove("nullable");
    if let Some(Value::Array(choices)) = schema.get_mut("enum") {
        choices.retain(|choice| !choice.is_null());
    }
    if let Some(Value::Object(fields)) = schema.get_mut("properties") {
        fields.values_mut().for_each(forbid_nulls);
    }
    schema.get_mut("items").into_iter().for_each(forbid_nulls);
}

pub(crate) fn field<'a>(schema: &'a mut Value, path: &str) -> &'a mut Value {
    path.split('.').fold(schema, |schema, name| &mut schema["properties"][name])
}

/// Adds a rule to a schema, and returns the rule.
pub(crate) fn require<'a>(schema: &'a mut Value, rule: &str, message: &str) -> &'a mut Value {
    let rules = &mut schema["x-kubernetes-validations"];
    let mut all = rules.as_array().cloned().unwrap_or_default();
    let index = all.len();
    all.push(json!({"rule": rule, "message": message}));
    *rules = all.into();
    &mut rules[index]
}

/// Whether [`quantity`] may be taken of `x`. The API server would take minutes to compare a huge exponent.
pub(crate) fn readable(x: &str) -> String {
    format!("(type({x}) == int || !{x}.matches('[eE].?[0-9]{{3}}') && isQuantity({x}))")
}

/// Compare the result with `compareTo`: the API server's `==` fails on a quantity that came from `add`.
pub(crate) fn quantity(x: &str) -> String {
    format!("(type({x}) == int ? quantity('0').add(int({x})) : quantity({x}))")
}

fn line_size(schema: &mut Value) {
    let (readable, new, old) = (readable("self"), quantity("self"), quantity("oldSelf"));
    let sizes = LINE_SIZES.map(|size| format!("quantity('{}')", Size::from(Amount::Bytes(size)))).join(", ");
    require(
        schema,
        &format!("(type(self) == int || self.matches('{QUANTITY}')) && [{sizes}].exists(q, {new}.compareTo(q) == 0)"),
        "must be a power of two from 4Ki to 1Mi, such as 64Ki",
    );
    require(
        schema,
        &format!("!{readable} || {new}.compareTo({old}) == 0"),
        "cannot change; make a new policy for another line size",
    );
}

pub(crate) fn size(spec: &mut Value, path: &str, max: u64, may_be_percentage: bool) {
    let (or_matches, or_percentage) = match may_be_percentage {
        true => (format!(" || self.matches('{PERCENTAGE}')"), ", or a whole percentage from 0% to 100%"),
        false => (String::new(), ""),
    };
    require(
        field(spec, path),
        &format!("type(self) == int ? self >= 0 : self.matches('{QUANTITY}'){or_matches}"),
        &format!("must be a quantity {UNITS}{or_percentage}"),
    );
    let max = Size::from(Amount::Bytes(max));
    require(
        field(spec, path),
        &format!("!{} || !{}.isGreaterThan(quantity('{max}'))", readable("self"), quantity("self")),
        &format!("must be at most {max}"),
    );
}

fn whole_line(spec: &mut Value, path: &str, may_be_zero: bool) {
    let (this, line) = (&format!("self.{path}"), "self.lineSize");
    let (size, line_size) = (quantity(this), quantity(line));
    let (is_zero, or_zero) = match may_be_zero {
        true => (format!(" || !{size}.isGreaterThan(quantity('0'))"), ", or 0 for none"),
        false => (String::new(), ""),
    };
    let rule = format!("!{} || !{}{is_zero} || !{size}.isLessThan({line_size})", readable(this), readable(line));
    require(spec, &rule, &format!("must be at least one line (lineSize){or_zero}"))["fieldPath"] =
        json!(format!(".{path}"));
}

fn write_back(spec: &mut Value) {
    period(field(spec, "writeBack.idleDelay"), IDLE_DELAYS);
    period(field(spec, "writeBack.maxAge"), MAX_AGES);
    size(spec, "writeBack.maxDirty", MAX_L2, true);
    whole_line(spec, "writeBack.maxDirty", false);
    require(field(spec, "writeBack.maxDirty"), "type(self) == int || !self.matches('^0+%$')", "must be more than 0%");
}

fn period(schema: &mut Value, range: RangeInclusive<Duration>) {
    let [min, max] = [*range.start(), *range.end()].map(Period::from);
    let pattern = period::PATTERN;
    require(
        schema,
        &format!(
            "self.matches('{pattern}') && duration(self) >= duration('{min}') && duration(self) <= duration('{max}')"
        ),
        &format!("must be a time from {min} to {max}, in whole numbers with ms, s, m or h, such as 5s or 1m30s"),
    );
}

fn name_patterns(list: &mut Value) {
    require(
        &mut list["items"],
        "self.matches('^[-a-z0-9*]+$')",
        "must be lower-case letters, digits and '-', with '*' for any text",
    );
}

pub(crate) fn labels(selector: &mut Value, max: usize) {
    selector["maxProperties"] = json!(max);
    selector["additionalProperties"]["maxLength"] = json!(63);
    require(
        selector,
        "self.all(key, !format.qualifiedName().validate(key).hasValue())",
        "every key must be a label's name, such as disk or example.com/disk",
    );
    require(
        &mut selector["additionalProperties"],
        "self.matches('^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$')",
        "must be a label's value: letters and digits, with '-', '_' and '.' between them",
    );
}

fn selection(spec: &mut Value) {
    name_patterns(field(spec, "allowedNamespaces"));
    labels(field(spec, "nodeSelector"), 64);

    // A pool stays for as long as its node tolerates it or its volumes need it, so there is no tolerationSeconds.
    let toleration = &mut field(spec, "tolerations")["items"];
    *toleration = json!({"type": "object", "properties": {
        "key": {"type": "string", "maxLength": 317},
        "operator": {"type": "string", "enum": ["", "Equal", "Exists"]},
        "value": {"type": "string", "maxLength": 63},
        "effect": {"type": "string", "enum": ["", "NoSchedule", "PreferNoSchedule", "NoExecute"]},
    }});
    require(
        toleration,
        "has(self.operator) && self.operator == 'Exists' ? !has(self.value) || self.value == '' \
         : has(self.key) && self.key != ''",
        "needs a key unless its operator is Exists, and then takes no value",
    );
}
