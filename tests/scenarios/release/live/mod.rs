//! The release's own binary beside the current one. `make test-upgrade` supplies it.

mod fleet;
mod upgrade;
