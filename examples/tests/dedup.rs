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
    // The padding makes a share about as long as the block that a thread takes.
    let share = String::from_iter((0..5_000).map(|number| format!("{number:52}\n")));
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

#[test]
fn says_how_many_lines_were_blank_if_any_were() {
    let report = stdout_of("dedup", &[&file("blanks", "a\n\n \t\r\nb\n\n")]);
    assert!(
        report.starts_with("4 distinct of 5 lines\n3 blank lines"),
        "{report}"
    );
    let report = stdout_of("dedup", &[&file("one-blank", "a\n\n")]);
    assert!(report.contains("\n1 blank line "), "{report}");
    let report = stdout_of("dedup", &[&file("no-blanks", "a\nb\n")]);
    assert!(!report.contains("blank"), "{report}");
}

#[test]
fn every_saved_form_holds_the_same_lines_when_it_takes_many_reads() {
    // No read holds a whole number of rounds, so some end within a character.
    let text = "🦀🦀🦀\né🦀\nab\n".repeat(40_000);
    let forms = saved_forms::of(&text);
    let paths = Vec::from_iter(forms.iter().map(|(name, bytes)| file(name, bytes)));
    let paths = Vec::from_iter(paths.iter().map(String::as_str));
    assert_eq!(counts(&paths), (3, 120_000 * forms.len()));
}

#[test]
fn a_long_first_line_may_end_in_any_way() {
    // At some of these lengths, a read ends between the CR and the LF.
    for length in [(1 << 20) - 2, (1 << 20) - 1, 1 << 20] {
        let line = "x".repeat(length);
        let paths = [("lf", "\n"), ("crlf", "\r\n"), ("cr", "\r")]
            .map(|(name, end)| file(name, format!("{line}{end}a{end}{line}")));
        assert_eq!(counts(&paths.each_ref().map(String::as_str)), (2, 9));
    }
}

#[test]
fn a_fault_late_in_a_file_is_reported() {
    let mixed = file("mixed", "a\r".repeat(1 << 20) + "b\n");
    assert_refuses("dedup", &[&mixed], &[&mixed, "CR", "LF"]);
    let cut = [&b"\xff\xfe"[..], &b"a\0\n\0".repeat(1 << 18), b"\x3e\xd8"].concat();
    let cut = file("cut-pair", cut);
    assert_refuses("dedup", &[&cut], &[&cut, "UTF-16LE", "truncated"]);
}

#[cfg(target_os = "linux")]
#[test]
fn memory_follows_the_distinct_lines_and_not_the_input() {
    use std::io::Write;
    use std::process::Stdio;

    let megabyte = String::from_iter((0..1_000).map(|number| format!("{number:999}\n")));
    let mut dedup = command("dedup", &["--threads", "2", "-"]);
    let mut dedup = (dedup.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let mut input = dedup.stdin.take().unwrap();
    for _ in 0..200 {
        input.write_all(megabyte.as_bytes()).unwrap();
    }
    // `cargo run` has become the example, which is still waiting for the end of its input.
    let status = std::fs::read_to_string(format!("/proc/{}/status", dedup.id())).unwrap();
    drop(input);
    let output = dedup.wait_with_output().unwrap();
    assert!(
        output
            .stdout
            .starts_with(b"1000 distinct of 200000 lines\n"),
        "{output:?}"
    );

    let field = |name| {
        status
            .split_once(name)
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
    };
    assert_eq!(field("Name:"), "dedup");
    let peak_kilobytes: usize = field("VmHWM:").parse().unwrap();
    assert!(peak_kilobytes < 30_000, "{peak_kilobytes} kB");
}
