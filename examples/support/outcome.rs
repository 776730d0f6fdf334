//! How an example ends.

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

/// A report to print, or the reason why there is none.
pub type Outcome = Result<String, Box<dyn Error>>;

pub fn finish(outcome: Outcome) -> ExitCode {
    let printed = outcome.and_then(|report| match io::stdout().write_all(report.as_bytes()) {
        // A reader such as `head` has seen all that it wants.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    });
    match printed {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
