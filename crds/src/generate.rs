//! The files that are made from the types: the chart's CRDs and the policy reference.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{CachedSnapshot, CachedVolume, LearnedStart, policy, warmup};

const HEADER: &str = "# Generated from crds/ by `cargo run -p larder-crds --example generate`.\n";
const REFERENCE_PAGE: &str = "docs/policy.md";
const TABLE_START: &str = "<!-- generated: fields -->\n";
const TABLE_END: &str = "<!-- end of generated -->";

fn definitions() -> Vec<Value> {
    vec![
        policy::definition(),
        json!(CachedVolume::crd()),
        json!(CachedSnapshot::crd()),
        json!(LearnedStart::crd()),
        warmup::definition(),
    ]
}

/// Each generated file under the repository's `root`, with the text that it should have.
pub fn files(root: &Path) -> io::Result<Vec<(PathBuf, String)>> {
    let mut files = vec![(root.join(REFERENCE_PAGE), reference_page(root)?)];
    for crd in definitions() {
        let plural = crd["spec"]["names"]["plural"].as_str().unwrap_or_default();
        let yaml = serde_saphyr::to_string(&crd).map_err(io::Error::other)?;
        files.push((root.join(format!("charts/larder/crds/{plural}.yaml")), format!("{HEADER}{yaml}")));
    }
    Ok(files)
}

fn reference_page(root: &Path) -> io::Result<String> {
    let page = fs::read_to_string(root.join(REFERENCE_PAGE))?;
    let unmarked = || io::Error::other(format!("{REFERENCE_PAGE} lacks {TABLE_START:?} or {TABLE_END:?}"));
    let (before, rest) = page.split_once(TABLE_START).ok_or_else(unmarked)?;
    let (_, after) = rest.split_once(TABLE_END).ok_or_else(unmarked)?;
    let crd = policy::definition();
    let rows = rows("", &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]);
    Ok(format!("{before}{TABLE_START}| Field | Default | Meaning |\n|---|---|---|\n{rows}{TABLE_END}{after}"))
}

fn rows(prefix: &str, schema: &Value) -> String {
    let fields = schema["properties"].as_object().into_iter().flatten();
    let row = |(name, field): (&String, &Value)| {
        // Only the policy's own `qos` is spelt out.
        let is_repeat = name == "qos" && !prefix.is_empty();
        if field["properties"].is_object() && !is_repeat {
            return rows(&format!("{prefix}{name}."), field);
        }
        let mut meaning = plain(&field["description"]).replace('\n', " ");
        if let Some(choices) = field["enum"].as_array() {
            let choices: Vec<String> = choices.iter().map(|choice| format!("`{}`", plain(choice))).collect();
            meaning += &format!(" One of {}.", choices.join(", "));
        }
        let default = match &field["default"] {
            Value::Null => String::new(),
            _ if is_repeat => "`{}`".to_owned(),
            default => format!("`{}`", plain(default)),
        };
        let fields_as_qos = if is_repeat { " It has the fields of `qos`." } else { "" };
        let items = if name == "rules" { rows("rules[].", &field["items"]) } else { String::new() };
        format!("| `{prefix}{name}` | {default} | {meaning}{fields_as_qos} |\n{items}")
    };
    fields.map(row).collect()
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generated_files_match_the_types() {
        for (path, text) in files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..")).unwrap() {
            let found = fs::read_to_string(&path).unwrap_or_default();
            assert!(found == text, "{} is stale: run `cargo run -p larder-crds --example generate`", path.display());
        }
    }
}
