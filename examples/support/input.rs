//! Reads a file of lines, however it was saved: gzipped or not, in UTF-8, UTF-16, UTF-32 or a
//! legacy code page, with LF, CRLF or CR line ends.

use std::fs;
use std::io::{self, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const BYTE_ORDER_MARK: &str = "\u{feff}";

/// Returns the file's text, with UTF-16 and UTF-32 turned into UTF-8. Other bytes stay as they
/// are, so lines that differ still differ. The path `-` means standard input.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let text = read_bytes(path).and_then(decompress).and_then(decode);
    text.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

/// The lines of `text`, without their ends or byte-order marks. A lone CR ends a line only in a
/// text that has no LF.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    // Files that were joined together have a mark at the start of each.
    let unmarked = text
        .split_inclusive(move |&byte| byte == end)
        .map(without_marks);
    unmarked.filter(|line| !line.is_empty()).map(without_end)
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

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    if path == "-" {
        let mut bytes = Vec::new();
        io::stdin().read_to_end(&mut bytes)?;
        Ok(bytes)
    } else if path.is_dir() {
        Err(io::Error::other("this is a directory, not a file"))
    } else {
        fs::read(path)
    }
}

fn decompress(bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    if !bytes.starts_with(GZIP_MAGIC) {
        return Ok(bytes);
    }
    let mut plain = Vec::new();
    match MultiGzDecoder::new(&bytes[..]).read_to_end(&mut plain) {
        Ok(_) => Ok(plain),
        Err(error) if error.kind() == io::ErrorKind::OutOfMemory => Err(error),
        Err(error) => Err(io::Error::other(format!(
            "the gzip data is truncated or corrupt ({error})"
        ))),
    }
}

fn decode(bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    let (name, text) = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] => ("UTF-32LE", utf32(&bytes, u32::from_le_bytes)),
        [0, 0, 0xfe, 0xff, ..] => ("UTF-32BE", utf32(&bytes, u32::from_be_bytes)),
        [0xff, 0xfe, ..] => ("UTF-16LE", utf16(&bytes, u16::from_le_bytes)),
        [0xfe, 0xff, ..] => ("UTF-16BE", utf16(&bytes, u16::from_be_bytes)),
        _ => return Ok(unmarked_utf16(&bytes).map_or(bytes, String::into_bytes)),
    };
    let invalid = || {
        io::Error::other(format!(
            "marked as {name}, but truncated or not valid {name}"
        ))
    };
    text.map(String::into_bytes).ok_or_else(invalid)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else {
        return None;
    };
    char::decode_utf16(units.iter().copied().map(unit))
        .map(Result::ok)
        .collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else {
        return None;
    };
    units
        .iter()
        .copied()
        .map(unit)
        .map(char::from_u32)
        .collect()
}

/// UTF-16 without a mark shows in the zero byte of each ASCII character. It is taken as such if
/// the result is mostly ASCII, or keeps most of the bytes that look like line ends as line ends.
fn unmarked_utf16(bytes: &[u8]) -> Option<String> {
    if !bytes.contains(&0) {
        return None;
    }
    let line_ends = |bytes: &[u8]| bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
    let is_plausible = |text: &String| {
        let is_mostly_ascii = 2 * text.bytes().filter(u8::is_ascii).count() > text.chars().count();
        let keeps_line_ends = 2 * line_ends(text.as_bytes()) > line_ends(bytes);
        !text.contains('\0') && (is_mostly_ascii || keeps_line_ends)
    };
    let byte_orders = [u16::from_le_bytes, u16::from_be_bytes];
    byte_orders
        .into_iter()
        .filter_map(|unit| utf16(bytes, unit))
        .find(is_plausible)
}
