//! Every pair of operations on one key, each against itself too.

use loom_tests::{Life::*, Model, Op, Op::*, Setup};

/// Each with values that tell it from the same operation on another thread.
fn writes(digit: u32) -> [Op; 6] {
    [
        Add('a', digit, Endless),
        Swap('a', digit),
        Upsert('a', digit),
        Update('a', digit),
        Compute('a', digit),
        Remove('a'),
    ]
}

fn writes_and_get(digit: u32) -> Vec<Op> {
    [&writes(digit)[..], &[Get('a')]].concat()
}

fn check_pairs(
    setup: Setup,
    preemptions: usize,
    given: &[Op],
    operations: impl Fn(u32) -> Vec<Op>,
) {
    for (position, &left) in operations(2).iter().enumerate() {
        for &right in &operations(3)[position..] {
            Model::new(setup.pinned(), given)
                .thread(&[left])
                .thread(&[right])
                .check(preemptions);
        }
    }
}

#[test]
fn on_an_absent_key() {
    check_pairs(Setup::table(4), 2, &[], writes_and_get);
}

#[test]
fn on_a_present_key() {
    let operations = |digit| [&writes_and_get(digit)[..], &[RemoveIf('a', 1)]].concat();
    check_pairs(Setup::table(4), 3, &[Add('a', 1, Endless)], operations);
}

/// A map has no permits. It counts an add after the key appears, perhaps after its removal too.
#[test]
fn in_a_map() {
    let operations = |digit| vec![Add('a', digit, Endless), Compute('a', digit), Remove('a')];
    for given in [&[][..], &[Add('a', 1, Endless)]] {
        check_pairs(Setup::map(), 2, given, operations);
    }
}

/// A get and an add that hits now move the deadline, and so write the state that the rest change.
#[test]
fn on_a_key_that_is_refreshed() {
    for refresh in [Get('a'), Add('a', 2, Endless), SetLife('a', Endless)] {
        for op in writes_and_get(3) {
            Model::new(Setup::table(4).pinned().refreshing(), &[Add('a', 1, Short)])
                .thread(&[refresh])
                .thread(&[op])
                .check(3);
        }
    }
}

#[test]
fn on_an_expired_key() {
    for left in [Add('a', 2, Endless), Get('a')] {
        for right in [Swap('a', 3), Update('a', 3), Remove('a'), Get('a')] {
            Model::new(Setup::table(4).pinned(), &[Add('a', 1, Short), Tick])
                .thread(&[left])
                .thread(&[right])
                .check(2);
        }
    }
}

#[test]
fn against_the_expiry_of_the_key() {
    for op in [&writes_and_get(2)[..], &[SetLife('a', Endless)]].concat() {
        Model::new(Setup::table(4).pinned().refreshing(), &[Add('a', 1, Short)])
            .thread(&[op])
            .thread(&[Tick, Peek('a')])
            .check(2);
    }
}
