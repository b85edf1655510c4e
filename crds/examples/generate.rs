//! Rewrites the chart's CRDs and the policy reference from the types.

use std::path::Path;
use std::{fs, io};

fn main() -> io::Result<()> {
    let files = larder_crds::generate::files(&Path::new(env!("CARGO_MANIFEST_DIR")).join(".."))?;
    files.into_iter().try_for_each(|(path, text)| fs::write(path, text))
}
