//! The checks of `rules` and `qos`.
//!
//! The API server refuses a CRD whose checks could cost too much, and counts each once for every item that a list may
//! have. So the patterns here are short, and what is long is a plain `pattern`, which costs nothing.

use serde_json::{Value, json};

use super::{field, labels, name_patterns, period, quantity, readable, require, size};
use crate::policy::glob;
use crate::policy::matching::MAX_FILE_SIZE;
use crate::policy::qos::{MAX_BYTE_RATE, TICKS};

const BURST: &str = "must be 0, or at least the limit, which must then be set";

pub(super) fn qos(schema: &mut Value) {
    period(field(schema, "tick"), TICKS);
    let iops = "self.burst == 0 || self.limit > 0 && self.burst >= self.limit";
    require(field(schema, "iops"), iops, BURST)["fieldPath"] = json!(".burst");

    let bytes = field(schema, "bytesPerSecond");
    size(bytes, "limit", MAX_BYTE_RATE, false);
    size(bytes, "burst", MAX_BYTE_RATE, false);
    let (limit, burst) = (quantity("self.limit"), quantity("self.burst"));
    let rule = format!(
        "!{} || !{} || !{burst}.isGreaterThan(quantity('0')) || {limit}.isGreaterThan(quantity('0')) && \
         !{burst}.isLessThan({limit})",
        readable("self.limit"),
        readable("self.burst"),
    );
    require(bytes, &rule, BURST)["fieldPath"] = json!(".burst");
}

pub(super) fn rules(spec: &mut Value) {
    let rule = &mut field(spec, "rules")["items"];
    conditions(field(rule, "match"));
    qos(field(rule, "qos"));
    pins(spec);
}

fn conditions(schema: &mut Value) {
    name_patterns(field(schema, "namespaces"));
    labels(field(schema, "claimLabels"), 16);
    let mut each = |name, rule: &str, message: &str| {
        require(&mut field(schema, name)["items"], rule, message);
    };
    each("claimNames", "self.matches('^[-A-Za-z0-9_.*]+$')", "must be a name, with '*' for any text");
    let is_glob = format!("self.matches(r'{}') && !self.matches('[[:cntrl:]]')", glob::syntax());
    for name in ["paths", "fileNames", "processes"] {
        each(name, &is_glob, &format!("must be a pattern: {}", glob::ADVICE));
    }
    each(
        "paths",
        "self.startsWith('/') && !self.matches('/[.]{0,2}(/|$)')",
        "must lead from the volume's root to files, without '.' or '..', such as /data/**",
    );
    each("fileNames", "!self.contains('/')", "must have no '/'; put a pattern of directories under paths");
    each("extensions", r"self.matches(r'^[.]?[-\w+~]+([.][-\w+~]+)*$')", "must be an ending such as mp4 or tar.gz");
    each(
        "users",
        r"type(self) == int ? self >= 0 && self <= 2147483647 : self.matches(r'^[\w.][-\w.]*$')",
        "must be a user's number or name",
    );
    field(schema, "users")["items"]["maxLength"] = json!(32);
    for name in ["paths", "fileNames", "processes"] {
        field(schema, name)["items"]["pattern"] = json!(glob::ordered_ranges());
    }

    size(schema, "minFileSize", MAX_FILE_SIZE, false);
    size(schema, "maxFileSize", MAX_FILE_SIZE, false);
    let (min, max) = ("self.minFileSize", "self.maxFileSize");
    let rule = format!(
        "!has({min}) || !has({max}) || !{} || !{} || !{}.isGreaterThan({})",
        readable(min),
        readable(max),
        quantity(min),
        quantity(max),
    );
    require(schema, &rule, "must be at most maxFileSize")["fieldPath"] = json!(".minFileSize");
}

/// It takes the policy's own modes and sizes, so it is a check of the spec, and works out the rule's index itself.
fn pins(spec: &mut Value) {
    let excluded = |tier: &str| {
        format!(
            "((type(self.{tier}.size) == int ? self.{tier}.size == 0 : self.{tier}.size.matches('^[+0.]+([^0-9.]|$)')) \
             || (has(r.{tier}) && has(r.{tier}.mode) ? r.{tier}.mode : self.{tier}.mode) == 'Exclude')"
        )
    };
    let is_wrong = format!("has(r.pin) && r.pin && {} && {}", excluded("l1"), excluded("l2"));
    let fix = "is pinned, and both tiers are excluded or off; give it a tier, or remove pin";
    let check = require(spec, &format!("!self.rules.exists(r, {is_wrong})"), &format!("a rule {fix}"));
    check["messageExpression"] =
        json!(format!("'rules[%d].pin: the rule {fix}'.format([self.rules.map(r, {is_wrong}).indexOf(true)])"));
    check["fieldPath"] = json!(".rules");
}
