//! Lifecycle, supervision, the registry, timers and dead letters, and the races among them.

mod dead_letters;
mod lifecycle;
mod poison;
mod registry;
mod shutdown;
mod supervision;
mod support;
mod timers;
mod trees;
