//! An entry's exit callback runs once, and after its `on_add` has returned. The callbacks write one
//! loom cell, so loom also checks that the first happens before the second.

use loom_tests::{Callbacks::All, Life::*, Model, Op::*, Setup};
use tierhash::Eviction;

#[test]
fn an_entry_leaves_while_it_is_announced() {
    for exit in [Remove('a'), Swap('a', 2), Update('a', 2)] {
        Model::new(Setup::table(2).pinned().callbacks(All), &[])
            .thread(&[Add('a', 1, Endless)])
            .thread(&[exit])
            .check(2);
    }
}

#[test]
fn a_replacement_leaves_while_it_is_announced() {
    for exit in [Remove('a'), Swap('a', 3), Update('a', 3)] {
        Model::new(
            Setup::table(2).pinned().callbacks(All),
            &[Add('a', 1, Endless)],
        )
        .thread(&[Swap('a', 2)])
        .thread(&[exit])
        .check(2);
    }
}

#[test]
fn an_entry_expires_while_it_is_announced() {
    Model::new(Setup::table(2).pinned().callbacks(All), &[])
        .thread(&[Add('a', 1, Short)])
        .thread(&[Tick, Peek('a')])
        .check(2);
}

#[test]
fn an_entry_is_refreshed_while_it_is_announced() {
    Model::new(Setup::table(2).pinned().callbacks(All).refreshing(), &[])
        .thread(&[Add('a', 1, Short)])
        .thread(&[Get('a'), Remove('a')])
        .check(2);
}

#[test]
fn an_entry_is_evicted_while_it_is_announced() {
    Model::new(Setup::cache(1, Eviction::Lru).callbacks(All), &[])
        .thread(&[Add('a', 1, Endless)])
        .thread(&[Add('b', 2, Endless)])
        .check(2);
}

#[test]
fn only_the_winner_of_two_adds_is_announced() {
    Model::new(Setup::table(2).pinned().callbacks(All), &[])
        .thread(&[Add('a', 1, Endless)])
        .thread(&[Add('a', 2, Endless)])
        .check(2);
}
