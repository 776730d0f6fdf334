//! Streams a file's text, however it was saved: gzipped or not, in UTF-8, UTF-16, UTF-32 or a
//! legacy code page.

use std::fmt;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

/// Bytes to read at a time. The encoding is told from the first of these.
const CHUNK: usize = 256 << 10;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// UTF-16 and UTF-32 are turned into UTF-8. Other bytes stay as they are, so lines that differ
/// still differ.
pub struct Text {
    source: Box<dyn Read + Send>,
    encoding: Option<Encoding>,
    /// Read from the source, and not yet handed on.
    raw: Vec<u8>,
}

impl Text {
    /// The path `-` means standard input.
    pub fn open(path: &Path) -> io::Result<Self> {
        let source = if path == "-" {
            decompressed(io::stdin())?
        } else if path.is_dir() {
            return Err(io::Error::other("this is a directory, not a file"));
        } else {
            decompressed(File::open(path)?)?
        };
        let mut text = Self {
            source,
            encoding: None,
            raw: Vec::new(),
        };
        text.fill()?;
        text.encoding = Encoding::of(&text.raw);
        Ok(text)
    }

    /// Appends the next chunk, and returns whether there may be more.
    pub fn read_into(&mut self, text: &mut Vec<u8>) -> io::Result<bool> {
        self.fill()?;
        let has_more = self.raw.len() == CHUNK;
        // A line with no end must give an error, not an abort. Decoding adds half at most.
        text.try_reserve(2 * self.raw.len())?;
        let Some(encoding) = self.encoding else {
            text.append(&mut self.raw);
            return Ok(has_more);
        };
        let (decoded, length) = encoding.decode(&self.raw).ok_or_else(|| {
            io::Error::other(format!(
                "it begins as {encoding}, but is truncated or not valid {encoding}"
            ))
        })?;
        text.extend(decoded.as_bytes());
        self.raw.drain(..length);
        Ok(has_more)
    }

    fn fill(&mut self) -> io::Result<usize> {
        let mut rest = self.source.by_ref().take((CHUNK - self.raw.len()) as u64);
        rest.read_to_end(&mut self.raw)
    }
}

fn decompressed(mut source: impl Read + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
    let mut magic = Vec::new();
    let mut start = source.by_ref().take(GZIP_MAGIC.len() as u64);
    start.read_to_end(&mut magic)?;
    let is_gzip = magic == GZIP_MAGIC;
    let source = Cursor::new(magic).chain(source);
    Ok(if is_gzip {
        Box::new(Gunzip(MultiGzDecoder::new(source)))
    } else {
        Box::new(source)
    })
}

/// Says whose errors they are.
struct Gunzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            if error.raw_os_error().is_some() {
                return error;
            }
            io::Error::other(format!("the gzip data is truncated or corrupt ({error})"))
        })
    }
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf16Le,
    Utf16Be,
    Utf32Le,
    Utf32Be,
}

impl Encoding {
    fn of(chunk: &[u8]) -> Option<Self> {
        match chunk {
            [0xff, 0xfe, 0, 0, ..] => Some(Self::Utf32Le),
            [0, 0, 0xfe, 0xff, ..] => Some(Self::Utf32Be),
            [0xff, 0xfe, ..] => Some(Self::Utf16Le),
            [0xfe, 0xff, ..] => Some(Self::Utf16Be),
            _ if chunk.contains(&0) => [Self::Utf16Le, Self::Utf16Be]
                .into_iter()
                .find(|encoding| encoding.is_plausible_for(chunk)),
            _ => None,
        }
    }

    /// UTF-16 without a mark shows in the zero byte of each ASCII character. It is taken as such if
    /// the result is mostly ASCII, or keeps most of the bytes that look like line ends as line ends.
    fn is_plausible_for(self, chunk: &[u8]) -> bool {
        let Some((text, _)) = self.decode(chunk) else {
            return false;
        };
        let line_ends = |bytes: &[u8]| bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
        let is_mostly_ascii = 2 * text.bytes().filter(u8::is_ascii).count() > text.chars().count();
        let keeps_line_ends = 2 * line_ends(text.as_bytes()) > line_ends(chunk);
        !text.contains('\0') && (is_mostly_ascii || keeps_line_ends)
    }

    /// The chunk's text, and how many of its bytes that took.
    fn decode(self, chunk: &[u8]) -> Option<(String, usize)> {
        match self {
            Self::Utf16Le => utf16(chunk, u16::from_le_bytes),
            Self::Utf16Be => utf16(chunk, u16::from_be_bytes),
            Self::Utf32Le => utf32(chunk, u32::from_le_bytes),
            Self::Utf32Be => utf32(chunk, u32::from_be_bytes),
        }
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Utf16Le => "UTF-16LE",
            Self::Utf16Be => "UTF-16BE",
            Self::Utf32Le => "UTF-32LE",
            Self::Utf32Be => "UTF-32BE",
        })
    }
}

fn utf16(chunk: &[u8], unit: fn([u8; 2]) -> u16) -> Option<(String, usize)> {
    let (mut units, []) = chunk.as_chunks() else {
        return None;
    };
    // The first half of a surrogate pair waits for the next chunk.
    if let [rest @ .., last] = units
        && chunk.len() == CHUNK
        && (0xd800..0xdc00).contains(&unit(*last))
    {
        units = rest;
    }
    let text = char::decode_utf16(units.iter().copied().map(unit));
    Some((text.collect::<Result<_, _>>().ok()?, size_of_val(units)))
}

fn utf32(chunk: &[u8], unit: fn([u8; 4]) -> u32) -> Option<(String, usize)> {
    let (units, []) = chunk.as_chunks() else {
        return None;
    };
    let text = units.iter().copied().map(unit).map(char::from_u32);
    Some((text.collect::<Option<_>>()?, chunk.len()))
}
