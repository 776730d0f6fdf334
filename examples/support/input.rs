//! Streams a file as blocks of whole lines, which may end in LF, CRLF or CR.

// The benchmarks include this file from elsewhere, and the path holds for them too.
#[path = "text.rs"]
mod text;

use std::path::Path;
use std::{io, iter, mem};

use text::Text;

const BYTE_ORDER_MARK: &str = "\u{feff}";

/// The file's blocks, which end at the first error. It is opened when the first is asked for. The
/// path `-` means standard input.
pub fn blocks(path: &Path) -> impl Iterator<Item = io::Result<Block>> + Send {
    let named = move |error: io::Error| {
        io::Error::new(error.kind(), format!("{}: {error}", path.display()))
    };
    iter::once_with(move || Splitter::open(path))
        .flat_map(|opened| {
            let mut next = Some(opened);
            iter::from_fn(move || {
                Some(next.take()?.and_then(|mut splitter| {
                    let (block, has_more) = splitter.split()?;
                    next = has_more.then_some(Ok(splitter));
                    Ok(block)
                }))
            })
        })
        .map(move |block| block.map_err(named))
}

/// Whole lines.
pub struct Block {
    pub text: Vec<u8>,
    /// The byte that ends a line.
    pub end: u8,
}

impl Block {
    /// The lines, without their ends or byte-order marks.
    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let lines = self.text.split_inclusive(|&byte| byte == self.end);
        // Files that were joined together have a mark at the start of each.
        let unmarked = lines.map(without_marks);
        unmarked.filter(|line| !line.is_empty()).map(without_end)
    }
}

/// Whether the line holds nothing but white space.
pub fn is_blank(line: &[u8]) -> bool {
    line.trim_ascii().is_empty()
}

fn without_marks(mut line: &[u8]) -> &[u8] {
    while let Some(rest) = line.strip_prefix(BYTE_ORDER_MARK.as_bytes()) {
        line = rest;
    }
    line
}

fn without_end(mut line: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n'] = line {
        line = rest;
    }
    line
}

struct Splitter {
    source: Text,
    /// The start of a line that the last block had no end for.
    rest: Vec<u8>,
    /// The byte that ends a line, once one has been seen.
    end: Option<u8>,
}

impl Splitter {
    fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            source: Text::open(path)?,
            rest: Vec::new(),
            end: None,
        })
    }

    /// The next block, and whether there may be more.
    fn split(&mut self) -> io::Result<(Block, bool)> {
        let mut text = mem::take(&mut self.rest);
        loop {
            let start = text.len();
            let has_more = self.source.read_into(&mut text)?;
            let chunk = &text[start..];
            self.choose_end(chunk, has_more)?;
            let end = self.end.unwrap_or(b'\r');
            if has_more {
                match chunk.iter().rposition(|&byte| Some(byte) == self.end) {
                    Some(last) => self.rest = text.split_off(start + last + 1),
                    None => continue,
                }
            }
            return Ok((Block { text, end }, has_more));
        }
    }

    /// A lone CR ends a line only in a text that has no LF. A stream cannot look ahead for one, so
    /// the first chunk with either decides, and an LF that proves it wrong is an error.
    fn choose_end(&mut self, chunk: &[u8], has_more: bool) -> io::Result<()> {
        if chunk.contains(&b'\n') {
            if self.end == Some(b'\r') {
                return Err(io::Error::other(
                    "its first lines end in CR and later ones in LF; convert them to one kind",
                ));
            }
            self.end = Some(b'\n');
        } else if self.end.is_none() && has_more && without_end(chunk).contains(&b'\r') {
            self.end = Some(b'\r');
        }
        Ok(())
    }
}
