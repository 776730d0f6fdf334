//! A segment that is rebuilt, split or merged under every other operation.
//!
//! Nothing is collected in these races unless the model is about that. Each insists on the kind of
//! rebuild that it names.

use loom_tests::{Life::*, Model, Op, Op::*, Setup, Sight, Sight::*};
use tierhash::Eviction;

const fn add(key: char, value: u32) -> Op {
    Add(key, value, Endless)
}

const A: Op = add('a', 1);
/// It takes no part, so only a copy hashes it.
const X: Op = add('x', 7);

fn table() -> Setup {
    Setup::table(4).pinned()
}

/// A race of a rebuild that leaves one segment, of the smallest size.
fn rebuild(setup: Setup, given: &[Op]) -> Model {
    Model::new(setup, given).thread(&[Shrink]).must_see(Rebuilt)
}

/// A race of a split, which doubles the directory. `given` leaves at least one key.
fn split(setup: Setup, given: &[Op]) -> Model {
    Model::new(setup.distinct_hashes(), given)
        .thread(&[Reserve(2)])
        .must_see(Split)
        .must_see(Doubled)
}

/// A race of a merge, which halves the directory. `given` leaves at most one key.
fn merge(setup: Setup, given: &[Op]) -> Model {
    Model::new(setup.distinct_hashes(), &[&[Reserve(3)], given].concat())
        .thread(&[Shrink])
        .must_see(Merged)
        .must_see(Halved)
}

type Kind = fn(Setup, &[Op]) -> Model;

/// A split or merge has many more steps than a plain rebuild, and gets its own bound.
fn check_each_kind(setup: Setup, given: &[Op], ops: &[Op], sights: &[Sight], bound: usize) {
    for (kind, preemptions) in [(rebuild as Kind, 2), (split, bound), (merge, bound)] {
        let model = kind(setup, given).thread(ops);
        let model = sights.iter().copied().fold(model, Model::must_see);
        model.check(preemptions);
    }
}

#[test]
fn against_an_add() {
    check_each_kind(table(), &[X], &[A], &[AddAborted, CopiedByTwo], 2);
}

/// One add may be in the old segment and its twin in the new.
#[test]
fn against_two_adds_of_one_key() {
    rebuild(table(), &[])
        .thread(&[A])
        .thread(&[add('a', 2)])
        .must_see(AddAborted)
        .check(1);
}

/// An add that is pending may be committed at any time, so the copy must have it.
#[test]
fn against_a_pending_add() {
    Model::new(table(), &[])
        .thread(&[A])
        .thread(&[add('a', 2)])
        .thread(&[AtOnce(&Shrink)])
        .symmetric()
        .must_see(Rebuilt)
        .check(2);
}

/// A merge takes two exchanges. In between, one half is rebuilt alone and the other is written to.
#[test]
fn a_merge_against_an_add_to_each_half() {
    for adds in [[A, add('b', 2)], [add('b', 2), A]] {
        merge(table(), &[])
            .thread(&adds)
            .must_see(KeysApart)
            .check(1);
    }
}

#[test]
fn against_an_add_whose_twin_comes_after_the_rebuild() {
    Model::new(table(), &[])
        .thread(&[A])
        .thread(&[Shrink, add('a', 2)])
        .must_see(Rebuilt)
        .must_see(AddAborted)
        .check(2);
}

/// The fifth colliding key is over the limit on spills, so either add may rebuild unasked.
#[test]
fn by_two_adds_that_need_the_room() {
    let given = ['w', 'x', 'y', 'z'].map(|key| add(key, 7));
    for rival in [add('a', 2), add('b', 2)] {
        Model::new(Setup::map().pinned(), &given)
            .thread(&[A])
            .thread(&[rival])
            .symmetric()
            .must_see(Split)
            .must_see(CopiedByTwo)
            .check(1);
    }
}

#[test]
fn against_a_replacement() {
    for replace in [Swap('a', 2), Update('a', 2)] {
        check_each_kind(table(), &[A], &[replace], &[], 2);
    }
}

#[test]
fn against_a_removal() {
    check_each_kind(table(), &[A], &[Remove('a')], &[], 2);
}

/// A copy that has read the old node must not be published once that is retired.
#[test]
fn a_copy_is_spoilt_by_a_write() {
    for write in [Remove('a'), Swap('a', 2), SetLife('a', Short)] {
        rebuild(table(), &[X, A])
            .thread(&[write])
            .must_see(CopiedTwice)
            .check(2);
    }
}

#[test]
fn against_a_search() {
    check_each_kind(table(), &[A], &[Get('a')], &[], 2);
}

/// A search that began in the old segment must not miss what is written through the new one.
#[test]
fn a_key_that_is_replaced_after_a_rebuild_is_never_absent() {
    for search in [Peek('a'), Scan('a'), Remove('a')] {
        Model::new(table(), &[A])
            .thread(&[Shrink, Swap('a', 2)])
            .thread(&[search])
            .must_see(Rebuilt)
            .check(2);
    }
}

#[test]
fn against_an_expiry() {
    for sweep in [Purge, Peek('a')] {
        check_each_kind(table(), &[Add('a', 1, Short)], &[Tick, sweep], &[], 1);
    }
}

/// The purge at the end of each run must find the deadline, in whichever segment and directory.
#[test]
fn against_a_new_deadline() {
    for write in [
        SetLife('a', Short),
        Insert('a', 2, Short),
        Add('b', 2, Short),
    ] {
        check_each_kind(table(), &[A], &[write], &[], 1);
    }
}

#[test]
fn an_add_at_capacity_finds_an_expired_entry_that_is_moving() {
    let (setup, given) = (
        Setup::table(3).pinned(),
        [X, add('y', 8), Add('z', 9, Short), Tick],
    );
    for kind in [rebuild, split] {
        kind(setup, &given).thread(&[A]).check(1);
    }
}

#[test]
fn against_an_eviction() {
    for eviction in [Eviction::Lru, Eviction::Adaptive] {
        let cache = |capacity| Setup::cache(capacity, eviction).pinned();
        rebuild(cache(1), &[X]).thread(&[A]).check(1);
        split(cache(3), &[X, add('y', 8), add('z', 9)])
            .thread(&[A])
            .check(1);
    }
}

#[test]
fn against_a_walk() {
    let given = [A, add('b', 2), X];
    rebuild(table(), &given).thread(&[Walk]).check(2);
    split(table(), &given)
        .thread(&[Walk])
        .must_see(KeysApart)
        .check(2);
    // These two keys are in different halves, so one is behind the walk and one ahead.
    for key in ['a', 'b'] {
        merge(table(), &[add(key, 1)]).thread(&[Walk]).check(2);
    }
}

/// The segments are listed one by one, and the merged one has the keys of one that is listed already.
#[test]
fn a_merge_against_a_walk_by_recency() {
    for key in ['a', 'b'] {
        let cache = Setup::cache(4, Eviction::Lru).pinned();
        merge(cache, &[add(key, 1)])
            .thread(&[WalkByRecency])
            .check(1);
    }
}

#[test]
fn against_another_rebuild() {
    let given = [Add('x', 7, Short)];
    rebuild(table(), &given)
        .thread(&[Shrink])
        .symmetric()
        .must_see(CopiedByTwo)
        .check(2);
    for kind in [split, merge] {
        for rival in [Shrink, Reserve(2)] {
            kind(table(), &given).thread(&[rival]).check(1);
        }
    }
}

/// The directory is copied while the other half's new segment is being entered in it.
#[test]
fn the_directory_doubles_under_another_rebuild() {
    let given = [Reserve(3), Add('a', 1, Short), Add('b', 2, Short)];
    Model::new(Setup::map().distinct_hashes().pinned(), &given)
        .thread(&[Reserve(3)])
        .thread(&[Shrink])
        .must_see(Doubled)
        .must_see(KeysApart)
        .check(1);
}

#[test]
fn an_old_segment_outlasts_its_reader() {
    for read in [Get('a'), Scan('a')] {
        Model::new(Setup::table(2), &[A])
            .thread(&[Reserve(1), Remove('a'), Reclaim])
            .thread(&[read])
            .must_see(SegmentReclaimed)
            .must_see(KeyReclaimed)
            .check(1);
    }
}

/// The reader collects too, since it is asked to take the new home map, and two collectors have too
/// many schedules. So the rebuild comes whole between any two of the reader's steps.
#[test]
fn an_old_directory_outlasts_its_reader() {
    let cases: [(&[Op], _, _); 2] = [
        (&[A], &Reserve(2), Doubled),
        (&[Reserve(3), A], &Shrink, Halved),
    ];
    for (given, rebuild, sight) in cases {
        Model::new(Setup::table(4).distinct_hashes(), given)
            .thread(&[AtOnce(rebuild)])
            .thread(&[Get('a')])
            .must_see(sight)
            .must_see(SegmentReclaimed)
            .check(1);
    }
}
