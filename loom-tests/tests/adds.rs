//! Racing adds, and keys that collide: a key is never stored twice, and never lost.

use loom_tests::{Life::*, Model, Op, Op::*, Setup, Sight};

const fn add(key: char, value: u32) -> Op {
    Add(key, value, Endless)
}

/// They fill the primary and secondary tiers, so the next key overflows.
const UPPER_TIERS: [Op; 3] = [add('x', 7), add('y', 8), add('z', 9)];

#[test]
fn two_adds_of_one_key_in_each_tier() {
    for taken in 0..=UPPER_TIERS.len() {
        Model::new(Setup::table(4).pinned(), &UPPER_TIERS[..taken])
            .thread(&[add('a', 1)])
            .thread(&[add('a', 2)])
            .symmetric()
            .check(2);
    }
}

#[test]
fn the_loser_of_two_adds_reads_the_winner() {
    Model::new(Setup::table(4).pinned(), &[])
        .thread(&[add('a', 1), Peek('a')])
        .thread(&[add('a', 2), Peek('a')])
        .symmetric()
        .must_see(Sight::AddAborted)
        .check(3);
}

#[test]
fn three_adds_of_one_key() {
    Model::new(Setup::table(3).pinned(), &[])
        .thread(&[add('a', 1)])
        .thread(&[add('a', 2)])
        .thread(&[add('a', 3)])
        .symmetric()
        .must_see(Sight::AddAborted)
        .check(2);
}

/// "Search, then take the first empty slot" stores the key twice here.
#[test]
fn two_adds_of_one_key_while_a_third_thread_frees_an_earlier_slot() {
    Model::new(Setup::table(3).pinned(), &[add('x', 7)])
        .thread(&[add('a', 1)])
        .thread(&[add('a', 2)])
        .thread(&[Remove('x')])
        .must_see(Sight::AddAborted)
        .check(1);
}

#[test]
fn an_add_against_one_that_first_frees_an_earlier_slot() {
    Model::new(Setup::table(3).pinned(), &[add('x', 7)])
        .thread(&[add('a', 1)])
        .thread(&[Remove('x'), add('a', 2)])
        .must_see(Sight::AddAborted)
        .check(2);
}

/// The twin that an add meets may be gone, or replaced, by the time it looks again.
#[test]
fn an_add_against_a_twin_that_does_not_stay() {
    for next in [Remove('a'), Swap('a', 3), Update('a', 3)] {
        Model::new(Setup::table(4).pinned(), &[])
            .thread(&[add('a', 1)])
            .thread(&[add('a', 2), next])
            .must_see(Sight::AddAborted)
            .check(2);
    }
}

#[test]
fn colliding_keys_are_both_added() {
    Model::new(Setup::table(4).pinned(), &UPPER_TIERS[..2])
        .thread(&[add('a', 1), Peek('b')])
        .thread(&[add('b', 2), Peek('a')])
        .must_see(Sight::AllTiers)
        .check(2);
}

/// Both change the same spill counters, which the search for 'z' relies on throughout.
#[test]
fn a_key_spills_while_another_leaves() {
    for leaving in ['x', 'y'] {
        Model::new(Setup::table(4).pinned(), &UPPER_TIERS)
            .thread(&[add('a', 1)])
            .thread(&[Remove(leaving), Peek('z'), Peek('a')])
            .check(2);
    }
}

#[test]
fn keys_come_and_go_in_the_overflow_tier() {
    let given = [&UPPER_TIERS[..], &[add('a', 1)]].concat();
    Model::new(Setup::table(4).pinned(), &given)
        .thread(&[Remove('a'), add('b', 2)])
        .thread(&[Swap('a', 3)])
        .must_see(Sight::AllTiers)
        .check(1);
}

/// 'b' is counted in the overflow bucket that 'a' fills, and must still be found once that is empty.
#[test]
fn a_key_passes_an_overflow_bucket_while_it_is_emptied() {
    let given = [&UPPER_TIERS[..], &[add('a', 1)]].concat();
    Model::new(Setup::table(5).pinned(), &given)
        .thread(&[add('b', 2)])
        .thread(&[Remove('a'), Peek('b')])
        .must_see(Sight::AllTiers)
        .check(1);
}

#[test]
fn a_slot_changes_hands_under_a_search() {
    for search in [Get('a'), Remove('a'), Update('a', 3)] {
        Model::new(Setup::table(4).pinned(), &[add('a', 1)])
            .thread(&[Remove('a'), add('b', 2)])
            .thread(&[search])
            .check(2);
    }
}

#[test]
fn a_key_that_is_replaced_is_never_absent() {
    for search in [Peek('a'), Scan('a'), Remove('a')] {
        Model::new(Setup::table(4).pinned(), &[add('a', 1)])
            .thread(&[Swap('a', 2), Update('a', 3)])
            .thread(&[search])
            .check(2);
    }
}
