//! What a rule applies to.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::glob::is_glob;
use super::pool::bytes;
use super::selection::{check_labels, is_name_pattern, matches};
use super::{FieldError, Problem};
use crate::{Amount, Size};

pub(super) const MAX_FILE_SIZE: u64 = 1 << 60;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct MatchSpec {
    /// The claim's namespace: names, or patterns in which `*` stands for any text.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 63)))]
    pub namespaces: Vec<String>,
    /// The claim's name, in the same way. Outside Kubernetes, the name given to `attach`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 253)))]
    pub claim_names: Vec<String>,
    /// Labels that the claim must all have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub claim_labels: BTreeMap<String, String>,
    /// Patterns of a file's path from the root of the volume, such as `/pgdata/pg_wal/**`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 255)))]
    pub paths: Vec<String>,
    /// Patterns of the last part of a file's path, such as `ib_logfile*`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 255)))]
    pub file_names: Vec<String>,
    /// Endings of a file's name, such as `mp4` or `.tar.gz`. Case does not count.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 32)))]
    pub extensions: Vec<String>,
    /// The least size of a file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_file_size: Option<Size>,
    /// The greatest size of a file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_file_size: Option<Size>,
    /// A file's owner: a number, or a name that the node knows.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub users: Vec<IntOrString>,
    /// Patterns of the name of a process that has used the file, such as `postgres`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 64)))]
    pub processes: Vec<String>,
}

/// A rule's conditions on a whole volume. An empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VolumeMatch {
    pub namespaces: Vec<String>,
    pub claim_names: Vec<String>,
    pub claim_labels: BTreeMap<String, String>,
}

/// A rule's conditions on a file. The default has none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileMatch {
    pub paths: Vec<String>,
    pub file_names: Vec<String>,
    /// With no leading dot.
    pub extensions: Vec<String>,
    pub users: Vec<String>,
    pub processes: Vec<String>,
    pub min_file_size: Option<u64>,
    pub max_file_size: Option<u64>,
}

impl VolumeMatch {
    pub(super) fn holds(&self, namespace: Option<&str>, name: &str, labels: &BTreeMap<String, String>) -> bool {
        let any = |patterns: &[String], text: Option<&str>| {
            patterns.is_empty() || text.is_some_and(|text| patterns.iter().any(|pattern| matches(pattern, text)))
        };
        any(&self.namespaces, namespace)
            && any(&self.claim_names, Some(name))
            && self.claim_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
    }
}

impl MatchSpec {
    pub(super) fn settings(&self, at: &str) -> Result<(VolumeMatch, FileMatch), FieldError> {
        let list = |name: &str, items: &[String], fits: &dyn Fn(&str) -> bool, problem: Problem| {
            let wrong = items.iter().enumerate().find(|(_, item)| !fits(item));
            wrong.map_or(Ok(items.to_vec()), |(i, item)| Err(problem.at(&format!("{at}.{name}[{i}]"), item)))
        };
        let globs = |name: &str, items: &[String], fits: &dyn Fn(&str) -> bool, problem: Problem| {
            list(name, items, &is_glob, Problem::Pattern).and_then(|_| list(name, items, fits, problem))
        };
        let size = |name: &str, size: &Option<Size>| {
            size.as_ref().map(|size| bytes(&format!("{at}.{name}"), size, MAX_FILE_SIZE)).transpose()
        };
        let users = self.users.iter().map(|user| match user {
            IntOrString::Int(id) => id.to_string(),
            IntOrString::String(name) => name.clone(),
        });
        check_labels(&format!("{at}.claimLabels"), &self.claim_labels)?;
        let volumes = VolumeMatch {
            namespaces: list("namespaces", &self.namespaces, &is_name_pattern, Problem::Namespace)?,
            claim_names: list("claimNames", &self.claim_names, &is_claim_pattern, Problem::ClaimName)?,
            claim_labels: self.claim_labels.clone(),
        };
        let extensions = list("extensions", &self.extensions, &is_extension, Problem::Extension)?;
        let files = FileMatch {
            paths: globs("paths", &self.paths, &is_path_of_files, Problem::FilePath)?,
            file_names: globs("fileNames", &self.file_names, &|name| !name.contains('/'), Problem::FileName)?,
            extensions: extensions.iter().map(|ending| ending.trim_start_matches('.').to_owned()).collect(),
            users: list("users", &users.collect::<Vec<_>>(), &is_user, Problem::User)?,
            processes: list("processes", &self.processes, &is_glob, Problem::Pattern)?,
            min_file_size: size("minFileSize", &self.min_file_size)?,
            max_file_size: size("maxFileSize", &self.max_file_size)?,
        };
        match (&self.min_file_size, files.max_file_size) {
            (Some(min), Some(max)) if files.min_file_size > Some(max) => {
                Err(Problem::FileSizes.at(&format!("{at}.minFileSize"), min))
            }
            _ => Ok((volumes, files)),
        }
    }

    pub(super) fn of(volumes: &VolumeMatch, files: &FileMatch) -> Self {
        let (VolumeMatch { namespaces, claim_names, claim_labels }, files) = (volumes.clone(), files.clone());
        Self {
            namespaces,
            claim_names,
            claim_labels,
            paths: files.paths,
            file_names: files.file_names,
            extensions: files.extensions,
            min_file_size: files.min_file_size.map(|size| Amount::Bytes(size).into()),
            max_file_size: files.max_file_size.map(|size| Amount::Bytes(size).into()),
            users: files.users.into_iter().map(IntOrString::String).collect(),
            processes: files.processes,
        }
    }
}

fn is_claim_pattern(pattern: &str) -> bool {
    !pattern.is_empty() && pattern.chars().all(|c| c.is_ascii_alphanumeric() || "-_.*".contains(c))
}

fn is_path_of_files(path: &str) -> bool {
    path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(|part| !["", ".", ".."].contains(&part)))
}

fn is_extension(ending: &str) -> bool {
    let is_part =
        |part: &str| !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_+~".contains(c));
    ending.strip_prefix('.').unwrap_or(ending).split('.').all(is_part)
}

fn is_user(user: &str) -> bool {
    let is_plain = user.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    (1..=32).contains(&user.len()) && !user.starts_with('-') && is_plain
}
