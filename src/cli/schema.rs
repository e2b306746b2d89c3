//! `cirque schema`

use super::{Outcome, terminal};
use crate::config;

pub fn execute() -> Outcome {
    terminal::print_json(&config::schema())
}
