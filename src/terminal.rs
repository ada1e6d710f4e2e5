//! What is said on standard output.

use std::io::Write;

/// A closed pipe is no reason to stop.
pub fn say(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
