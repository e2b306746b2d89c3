//! Properties of heads and bodies that hold for any bytes.

mod chunks;
mod frames;
mod heads;
mod reading;

pub use chunks::chunks;
pub use frames::headers_frame;
pub use heads::{request_head, request_with, responses};
