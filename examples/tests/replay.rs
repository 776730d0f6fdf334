use crate::{assert_refuses, file, saved_forms, stdout_of};

/// The capacity, the adaptive hits and the LRU hits on each line of each table.
#[track_caller]
fn hits(arguments: &[&str]) -> Vec<[usize; 3]> {
    let numbers = |line: &str| {
        let numbers = line.split_whitespace().filter_map(|word| word.parse().ok());
        Vec::from_iter(numbers).try_into().ok()
    };
    stdout_of("replay", arguments)
        .lines()
        .filter_map(numbers)
        .collect()
}

#[test]
fn counts_lru_hits_exactly() {
    // Between two requests for a key come 1, 2, 2 and 3 other keys.
    let path = file("trace", "a\nb\na\nc\nb\n\nd\nc\na\n");
    let lines = hits(&["--capacity", "0,1,2,3,4", &path]);
    let lru = Vec::from_iter(lines.iter().map(|&[capacity, _, lru]| (capacity, lru)));
    assert_eq!(lru, [(0, 0), (1, 0), (2, 1), (3, 3), (4, 4)]);
    assert_eq!(
        lines[4],
        [4, 4, 4],
        "with room for every key, only first requests miss"
    );
}

#[test]
fn every_saved_form_gives_the_same_hits() {
    let forms = saved_forms::of("GET /é\nGET /a b\nGET /é\nGET /è\nGET /a b\nGET /é\n");
    let paths = Vec::from_iter(forms.iter().map(|(name, bytes)| file(name, bytes)));
    let mut arguments = vec!["--capacity", "3"];
    arguments.extend(paths.iter().map(String::as_str));
    assert_eq!(hits(&arguments), vec![[3, 3, 3]; forms.len()]);
}

#[test]
fn keeps_keys_that_are_not_utf8_apart() {
    let path = file("latin-1", b"caf\xe9\ncaf\xe8\ncaf\xe9\n");
    assert_eq!(hits(&["--capacity", "2", &path]), [[2, 1, 1]]);
}

#[test]
fn runs_on_a_generated_trace_when_no_file_is_named() {
    let lines = hits(&[]);
    assert_eq!(lines.len(), 6);
    assert_eq!(lines, hits(&[]), "a second run should agree");
    assert!(
        lines.is_sorted_by(|a, b| a[0] < b[0] && a[2] < b[2]),
        "{lines:?}"
    );
    let [_, adaptive, lru] = lines[0];
    assert!(
        adaptive > lru,
        "the adaptive policy should resist the scans: {lines:?}"
    );
}

#[test]
fn refuses_a_trace_with_no_requests() {
    let path = file("blank", "\n \r\n");
    assert_refuses("replay", &[&path], &[&path, "no requests"]);
}
