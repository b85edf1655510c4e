//! The node daemon that serves one pool.
