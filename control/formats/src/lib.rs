//! Text as people save and type it, and other people's text made safe to show.

pub mod duration;
pub mod encoding;
pub mod escape;
mod fault;
pub mod sheet;
pub mod text;
mod text_file;
pub mod xml;

pub use fault::{Fault, Faults};
pub use text_file::TextFile;
