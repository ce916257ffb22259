//! Atomic blocks over shared variables and actor messages, for tokio.
