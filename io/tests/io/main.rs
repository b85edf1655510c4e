//! The executor on both of its backends, and real files.
#![allow(clippy::unwrap_used)]

mod files;
mod runtime;
mod sync;

use larder_io::{Backend, block_on_with};

fn on_each_backend(test: impl AsyncFn()) {
    for backend in [Backend::Ring, Backend::Portable] {
        block_on_with(backend, test());
    }
}
