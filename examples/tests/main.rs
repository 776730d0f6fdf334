//! Runs the examples as a user would, and checks what they print.

#![cfg(not(miri))]

mod dedup;
mod replay;
mod saved_forms;

use std::path::Path;
use std::process::Command;
use std::{fs, thread};

/// The test profile reuses the examples that `cargo test` has just built.
fn command(example: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command
        .args([
            "run",
            "--quiet",
            "--profile",
            "test",
            "--example",
            example,
            "--",
        ])
        .args(arguments)
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    command
}

#[track_caller]
fn stdout_of(example: &str, arguments: &[&str]) -> String {
    let output = command(example, arguments).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{example} {arguments:?} failed: {stderr}"
    );
    String::from_utf8(output.stdout).unwrap()
}

/// The example must print no result and not panic, and its message must hold all of `phrases`.
#[track_caller]
fn assert_refuses(example: &str, arguments: &[&str], phrases: &[&str]) {
    let output = command(example, arguments).output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "{example} {arguments:?}: {output:?}"
    );
    assert_eq!(output.stdout, b"");
    for phrase in phrases {
        assert!(stderr.contains(phrase), "no {phrase:?} in {stderr:?}");
    }
}

/// Writes a scratch file and returns its path. Each test has its own directory.
fn file(name: &str, contents: impl AsRef<[u8]>) -> String {
    let test = thread::current().name().unwrap().replace("::", "-");
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(test);
    fs::create_dir_all(&directory).unwrap();
    let path = directory.join(name);
    fs::write(&path, contents).unwrap();
    path.to_str().unwrap().to_owned()
}

#[test]
fn bad_input_gets_a_message_that_names_it() {
    let gzip = saved_forms::gzip(b"one\ntwo\nthree\n");
    let mut corrupt = gzip.clone();
    corrupt[gzip.len() - 8] ^= 1; // the checksum
    let bad_files = [
        ("no-such-file.txt".to_owned(), "os error 2"),
        (env!("CARGO_TARGET_TMPDIR").to_owned(), "is a directory"),
        (file("cut-header.gz", &gzip[..4]), "truncated"),
        (file("cut-body.gz", &gzip[..14]), "truncated"),
        (file("cut-trailer.gz", &gzip[..gzip.len() - 1]), "truncated"),
        (file("corrupt.gz", corrupt), "corrupt"),
        (file("odd-length", b"\xff\xfea\0b"), "UTF-16LE"),
        (file("lone-surrogate", b"\xfe\xff\xd8\0\0\n"), "UTF-16BE"),
    ];
    let good = file("good", "one\n");
    for example in ["dedup", "replay"] {
        for (path, cause) in &bad_files {
            assert_refuses(example, &[&good, path], &[path, cause]);
        }
        assert_refuses(example, &["--fast"], &["--fast", "--help"]);
        assert_refuses(example, &["--capacity", "many"], &["--capacity", "many"]);
        assert_refuses(
            example,
            &["--capacity", "99999999999", &good],
            &["capacity", "99999999999"],
        );
    }
}

#[test]
fn ticks_unloads_a_texture_three_ticks_after_its_last_use() {
    let expected = "\
frame 0
  load hero
  load door
frame 1
  load dragon
frame 2
  unload door
frame 3
frame 4
  unload dragon
frame 5
  load door
";
    assert_eq!(stdout_of("ticks", &[]), expected);
}

#[test]
fn callbacks_reports_each_event() {
    let expected = "\
added 1 (reader)
added 2 (guest)
deleted 1 (reader): Replaced
added 1 (editor)
used 1
2 is taken
expired 2 (guest)
added 3 (password reset)
redeemed 3
deleted 3 (password reset): Removed
deleted 1 (editor): Dropped
";
    assert_eq!(stdout_of("callbacks", &[]), expected);
}
