//! One text, as different programs would save it.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Each form's name and bytes. `text` has LF line ends, its last line included.
pub fn of(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{text}");
    let windows = marked.replace('\n', "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let utf32 = |bytes: fn(u32) -> [u8; 4]| marked.chars().map(u32::from).flat_map(bytes).collect();
    let (head, tail) = text.as_bytes().split_at(text.len() / 2);
    vec![
        ("clean", text.into()),
        ("no-final-newline", text.trim_end().into()),
        ("crlf", text.replace('\n', "\r\n").into()),
        ("some-crlf", text.replacen('\n', "\r\n", 1).into()),
        ("cr", text.replace('\n', "\r").into()),
        ("bom", marked.as_str().into()),
        ("joined-boms", marked.replace('\n', "\n\u{feff}").into()),
        ("utf16le", utf16(&windows, u16::to_le_bytes)),
        ("utf16be", utf16(&marked, u16::to_be_bytes)),
        ("utf16le-unmarked", utf16(text, u16::to_le_bytes)),
        ("utf16be-unmarked", utf16(text, u16::to_be_bytes)),
        ("utf32le", utf32(u32::to_le_bytes)),
        ("utf32be", utf32(u32::to_be_bytes)),
        ("gzip", gzip(text.as_bytes())),
        ("gzip-in-two-members", [gzip(head), gzip(tail)].concat()),
        ("gzip-of-utf16", gzip(&utf16(&windows, u16::to_le_bytes))),
    ]
}
