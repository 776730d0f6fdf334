use std::collections::HashSet;
use std::fs::File;
use std::io;

use rand::prelude::*;

use crate::{assert_refuses, command, file, saved_forms, stdout_of};

/// The distinct lines and all lines, as `dedup` reports them.
#[track_caller]
fn counts(arguments: &[&str]) -> (usize, usize) {
    let report = stdout_of("dedup", arguments);
    let words = Vec::from_iter(report.split_whitespace());
    let [distinct, "distinct", "of", total, "lines", ..] = words[..] else {
        panic!("no count in {report:?}");
    };
    (distinct.parse().unwrap(), total.parse().unwrap())
}

#[test]
fn runs_on_generated_urls_when_no_file_is_named() {
    let (distinct, total) = counts(&[]);
    assert_eq!(total, 1_000_000);
    // A million draws from 800,000 find about 800,000 * (1 - e^-1.25) of them.
    assert!(distinct.abs_diff(570_796) < 2_000, "{distinct}");
}

#[test]
fn agrees_with_a_set_on_any_number_of_threads() {
    let mut rng = SmallRng::seed_from_u64(1);
    let lines = Vec::from_iter((0..50_000).map(|_| rng.random_range(0..30_000).to_string()));
    let distinct = HashSet::<&String>::from_iter(&lines).len();
    let path = file("numbers", lines.join("\n"));
    for threads in ["1", "2", "7"] {
        assert_eq!(
            counts(&["--threads", threads, &path]),
            (distinct, lines.len())
        );
    }
}

#[test]
fn every_saved_form_holds_the_same_lines() {
    let mostly_ascii = "café\n\ncrab 🦀\ncafé\nCafé\ncafé \ncrab 🦀\n";
    let no_ascii = "上海\n\n北京\n上海\n一二三\n東京\n北京\n";
    for text in [mostly_ascii, no_ascii] {
        let forms = saved_forms::of(text);
        let paths = Vec::from_iter(forms.iter().map(|(name, bytes)| file(name, bytes)));
        let paths = Vec::from_iter(paths.iter().map(String::as_str));
        // Any form that was misread would add lines of its own.
        assert_eq!(counts(&paths), (5, 7 * forms.len()), "{text:?}");
    }
}

#[test]
fn odd_files_count_as_sort_counts_them() {
    let long_line = vec![b'x'; 1 << 20];
    let cases: [(&str, &[u8], _); 7] = [
        ("empty", b"", (0, 0)),
        ("one-blank-line", b"\n", (1, 1)),
        ("latin-1", b"caf\xe9\ncaf\xe8\ncaf\xe9\n\xff\n", (3, 4)),
        ("nul-bytes", b"a\0\nb\0\n", (2, 2)),
        ("only-nul-bytes", b"\0\0\0\0", (1, 1)),
        ("cr-within-a-line", b"10%\r20%\n10%\r30%\n", (2, 2)),
        ("long-line", &long_line, (1, 1)),
    ];
    for (name, bytes, expected) in cases {
        assert_eq!(counts(&[&file(name, bytes)]), expected, "{name}");
    }
}

#[test]
fn the_distinct_count_is_exactly_enough_capacity() {
    // Every thread adds the same lines in the same order, so that their adds race to the limit.
    let share = String::from_iter((0..5_000).map(|number| format!("{number}\n")));
    let path = file("repeats", share.repeat(8));
    for _ in 0..5 {
        assert_eq!(
            counts(&["--threads", "8", "--capacity", "5000", &path]),
            (5_000, 40_000)
        );
    }
    for too_small in ["4999", "0"] {
        let cause = format!("more than {too_small} distinct lines");
        assert_refuses(
            "dedup",
            &["--capacity", too_small, &path],
            &[&cause, "--capacity"],
        );
    }
}

#[test]
fn a_dash_reads_standard_input() {
    let input = File::open(file("input", "a\nb\na\n")).unwrap();
    let output = command("dedup", &["-"]).stdin(input).output().unwrap();
    assert!(
        output.stdout.starts_with(b"2 distinct of 3 lines\n"),
        "{output:?}"
    );
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let mut dedup = command("dedup", &[&file("input", "a\n")]);
    assert!(dedup.stdout(writer).status().unwrap().success());
}

#[test]
fn refuses_to_run_on_no_threads() {
    assert_refuses("dedup", &["--threads", "0"], &["--threads"]);
}
