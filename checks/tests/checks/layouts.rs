//! Keys and values of awkward shapes, against a `HashMap`, with an audit after each call.

use std::cell::Cell;
use std::collections::HashMap;
use std::fmt::Debug;
use std::hash::Hash;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use tierhash::checks::{Audit, Hashing};
use tierhash::{FullReason, Table};

use crate::history::setup::{Hashes, Spread};
use crate::runtime::for_all;

trait Shape: Hash + Eq + Debug + 'static {
    fn new(seed: u8) -> Self;
}

#[derive(Hash, PartialEq, Eq, Debug)]
#[repr(align(512))]
struct OverAligned(u8);

macro_rules! shapes {
    ($($shape:ty: $new:expr;)*) => {$(
        impl Shape for $shape {
            fn new(seed: u8) -> Self {
                $new(seed)
            }
        }
    )*};
}

shapes! {
    (): |_| ();
    u8: std::convert::identity;
    OverAligned: OverAligned;
    [u8; 3001]: |seed| [seed; 3001];
    String: |seed: u8| seed.to_string().repeat(9);
}

thread_local! {
    /// Not a field, which a zero-sized type has no room for.
    static ALIVE: Cell<isize> = const { Cell::new(0) };
}

#[derive(Hash, PartialEq, Eq, Debug)]
#[repr(transparent)]
struct Counted<T>(T);

impl<T: Shape> Counted<T> {
    fn new(seed: u8) -> Self {
        ALIVE.set(ALIVE.get() + 1);
        Self(T::new(seed))
    }

    /// Sees that it is aligned.
    fn get(&self) -> &T {
        assert!(std::hint::black_box(&raw const self.0).is_aligned());
        &self.0
    }
}

impl<T> Drop for Counted<T> {
    fn drop(&mut self) {
        ALIVE.set(ALIVE.get() - 1);
    }
}

#[derive(Clone, Copy, Debug)]
enum Op {
    Add,
    Insert,
    /// Leaves the key in one node and the value in another.
    Update,
    Remove,
}

type Program = (usize, Spread, Vec<(Op, u8, u8)>);

fn run<K: Shape, V: Shape>(&(capacity, spread, ref ops): &Program) {
    ALIVE.set(0);
    let builder = Table::<Counted<K>, Counted<V>>::builder(capacity);
    let mut table = builder.hasher(Hashes::from(spread)).build().unwrap();
    let mut model = HashMap::<K, V>::new();
    for &(op, k, v) in ops {
        let (key, value) = (Counted::new(k), Counted::new(v));
        let present = model.contains_key(key.get());
        let stored = match op {
            Op::Add => table.add(key, value),
            Op::Insert => table.insert(key, value).map(|()| true),
            Op::Update => Ok(table.update(&key, |_| Counted::new(v)).is_some()),
            Op::Remove => {
                let (removed, expected) = (table.remove(&key), model.remove(key.get()));
                assert_eq!(removed.as_deref().map(Counted::get), expected.as_ref());
                Ok(false)
            }
        };
        let expected = match op {
            Op::Add | Op::Insert if !present && model.len() == capacity => {
                Err((FullReason::AtCapacity, (Counted::new(k), Counted::new(v))))
            }
            Op::Add => Ok(!present),
            Op::Insert => Ok(true),
            Op::Update => Ok(present),
            Op::Remove => Ok(false),
        };
        assert_eq!(
            stored.map_err(|full| (full.reason(), full.into_parts())),
            expected
        );
        if expected == Ok(true) {
            model.insert(K::new(k), V::new(v));
        }
        table.audit(Hashing::Consistent);
    }
    assert_eq!(table.iter().count(), model.len());
    for entry in &table {
        assert_eq!(Some(entry.get()), model.get(entry.key().get()));
    }
    table.reclaim();
    table.audit(Hashing::Consistent);
    assert_eq!(ALIVE.get(), 2 * model.len() as isize, "after reclaim");
    drop(table);
    assert_eq!(ALIVE.get(), 0, "after the drop");
}

fn check<K: Shape, V: Shape>(cases: usize) {
    let op = select(&[Op::Add, Op::Insert, Op::Update, Op::Remove]);
    let spread = select(&[Spread::Good, Spread::Constant]);
    let ops = vec((op, 0..24_u8, any::<u8>()), 0..300);
    for_all(cases, (0..16_usize, spread, ops), run::<K, V>);
}

#[test]
fn zero_sized() {
    check::<(), ()>(30);
}

#[test]
fn over_aligned() {
    check::<OverAligned, OverAligned>(30);
}

#[test]
fn large_keys() {
    check::<[u8; 3001], ()>(5);
}

/// The key is also smaller than the link that can take its place.
#[test]
fn large_values() {
    check::<u8, [u8; 3001]>(30);
}

#[test]
fn heap_owning() {
    check::<String, String>(30);
}
