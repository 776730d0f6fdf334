//! The traces and capacities that a replay is asked for.

use std::io;
use std::path::PathBuf;

use crate::trace::{Pattern, Trace};

#[derive(Clone)]
pub struct Case {
    path: PathBuf,
    capacities: Option<Vec<usize>>,
}

pub fn parse_case(argument: &str) -> Result<Case, String> {
    let parse = |text: &str| match text.parse::<u32>() {
        Ok(capacity) => Ok(capacity as usize),
        Err(error) => Err(format!("'{text}' is not a capacity: {error}")),
    };
    // A path may hold a colon too, as in `C:\trace`.
    let split = argument
        .rsplit_once(':')
        .filter(|(_, list)| list.starts_with(char::is_numeric));
    Ok(match split {
        Some((path, list)) => Case {
            path: path.into(),
            capacities: Some(list.split(',').map(parse).collect::<Result<_, _>>()?),
        },
        None => Case {
            path: argument.into(),
            capacities: None,
        },
    })
}

/// Each trace, and the capacities at which to replay it.
pub fn load(cases: Vec<Case>, generated_length: usize) -> io::Result<Vec<(Trace, Vec<usize>)>> {
    let sized = |trace: Trace, capacities: Option<_>| {
        let capacities = capacities.unwrap_or_else(|| trace.capacities(&[1, 10, 50]));
        (trace, capacities)
    };
    if cases.is_empty() {
        let generate = |pattern| sized(Trace::generate(pattern, generated_length), None);
        return Ok(Pattern::ALL.map(generate).into());
    }
    cases
        .into_iter()
        .map(|case| Ok(sized(Trace::read(&case.path)?, case.capacities)))
        .collect()
}
