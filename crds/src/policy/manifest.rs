//! Reads a policy from a file, in the forms that editors, shells and kubectl write.

use kube::Resource;
use serde_json::{Value, json};

use super::{CachePolicy, FieldError, Problem, definition, shape};

const MAX_MANIFEST: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ManifestError {
    #[error("the file is larger than 1 MiB; give one that holds a CachePolicy")]
    TooLarge,
    #[error("the file is not text; save it as UTF-8")]
    Encoding,
    #[error("the file is not valid YAML: {0}")]
    Syntax(#[source] Box<serde_saphyr::Error>),
    #[error("the file holds no policy; it needs `apiVersion: larder.dev/v1alpha1` and `kind: CachePolicy`")]
    NoPolicy,
    #[error("the file holds {0} policies, and an engine serves one; give each a file of its own")]
    SeveralPolicies(usize),
    #[error(transparent)]
    Field(#[from] FieldError),
    #[error("the policy cannot be read: {0}")]
    Unreadable(#[from] serde_json::Error),
}

impl CachePolicy {
    /// Reads and checks the one policy among a file's YAML or JSON documents. Of its metadata only the name is kept.
    pub fn from_manifest(bytes: &[u8]) -> Result<Self, ManifestError> {
        if bytes.len() > MAX_MANIFEST {
            return Err(ManifestError::TooLarge);
        }
        let text = decode(bytes).ok_or(ManifestError::Encoding)?;
        let mut document = only_policy(text.trim_start_matches('\u{feff}'))?;
        let version = Self::api_version(&());
        if document["apiVersion"] != *version {
            let problem = Problem::Unknown(format!("this release reads {version}"));
            return Err(problem.at("apiVersion", document["apiVersion"].as_str().unwrap_or_default()).into());
        }
        document["metadata"] = json!({"name": document["metadata"]["name"]});
        document["status"] = Value::Null;
        shape::check("", &mut document, &definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"])?;
        let spec = serde_json::from_value(document.get("spec").cloned().unwrap_or_else(|| json!({})))?;
        let policy = Self::new(document["metadata"]["name"].as_str().unwrap_or_default(), spec);
        policy.settings()?;
        Ok(policy)
    }
}

/// A manifest starts with an ASCII character or a byte order mark, which tells UTF-16 from UTF-8.
fn decode(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.to_vec()).ok(),
    };
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

fn only_policy(text: &str) -> Result<Value, ManifestError> {
    let options = serde_saphyr::options! { with_snippet: false };
    let documents: Vec<Value> = serde_saphyr::from_str_multiple_with_options(text, options)
        .map_err(|error| ManifestError::Syntax(Box::new(error)))?;
    // `kubectl get` wraps what it prints in a list unless it was given one name.
    let objects = documents.iter().flat_map(|document| match document["items"].as_array() {
        Some(items) => items.as_slice(),
        None => std::slice::from_ref(document),
    });
    match objects.filter(|object| object["kind"] == *CachePolicy::kind(&())).collect::<Vec<_>>()[..] {
        [] => Err(ManifestError::NoPolicy),
        [policy] => Ok(policy.clone()),
        ref several => Err(ManifestError::SeveralPolicies(several.len())),
    }
}
