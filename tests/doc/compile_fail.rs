//! Programs that must not compile.
//!
//! Each has a twin that differs only in the marked line and does compile, so a program cannot pass
//! by failing for some other reason. Nightly `rustdoc` also checks the error codes.

/// Makes both programs for each type, which they call `Map`. `make!` supplies any capacity.
macro_rules! twins {
    ($($name:ident {
        $({ $($before:tt)* })?
        compiles { $($good:tt)* }
        fails $($code:ident)? { $($bad:tt)* }
        $({ $($after:tt)* })?
    })*) => {$(
        #[doc = twins!(@each "rust", $($($before)*)? $($good)* $($($after)*)?)]
        #[doc = twins!(@each concat!("compile_fail" $(, ",", stringify!($code))?), $($($before)*)? $($bad)* $($($after)*)?)]
        mod $name {}
    )*};
    (@each $mode:expr, $($program:tt)*) => {
        concat!(
            twins!(@one $mode, Map(), $($program)*),
            twins!(@one $mode, Table(1), $($program)*),
            twins!(@one $mode, Cache(1), $($program)*),
        )
    };
    (@one $mode:expr, $map:ident $size:tt, $($program:tt)*) => {
        concat!(
            "```", $mode, "\n",
            "use std::{cell::Cell, hash::RandomState, rc::Rc, sync::*, thread};\n",
            "use tierhash::", stringify!($map), " as Map;\n",
            "macro_rules! make { ($it:path) => { $it", stringify!($size), " } }\n",
            stringify!($($program)*),
            "\n```\n",
        )
    };
}

twins! {
    values_are_invariant {
        compiles { fn shorten<'m, 's>(map: &'m Map<u8, &'s str>) -> &'m Map<u8, &'s str> }
        fails { fn shorten<'m, 's>(map: &'m Map<u8, &'static str>) -> &'m Map<u8, &'s str> }
        { { map } }
    }
    keys_are_invariant {
        compiles { fn shorten<'m, 's>(map: &'m Map<&'s str, u8>) -> &'m Map<&'s str, u8> }
        fails { fn shorten<'m, 's>(map: &'m Map<&'static str, u8>) -> &'m Map<&'s str, u8> }
        { { map } }
    }
    a_view_cannot_store_a_shorter_borrow {
        { fn store(map: &Map<u8, &'static str>, short: &str) }
        compiles { { _ = map.pin().insert(1, "long"); } }
        fails E0521 { { _ = map.pin().insert(1, short); } }
    }
    borrowed_values_outlive_the_table {
        compiles { let (text, map); }
        fails E0597 { let (map, text); }
        { text = String::new(); map = make!(Map::new); _ = map.insert(1, &text); }
    }

    rc_values_are_not_sent {
        compiles { let map = make!(Map::<u8, Arc<u8>>::new); }
        fails E0277 { let map = make!(Map::<u8, Rc<u8>>::new); }
        { thread::spawn(move || drop(map)); }
    }
    rc_keys_are_not_sent {
        compiles { let map = make!(Map::<Arc<u8>, u8>::new); }
        fails E0277 { let map = make!(Map::<Rc<u8>, u8>::new); }
        { thread::spawn(move || drop(map)); }
    }
    cell_values_are_not_shared {
        compiles { let map = make!(Map::<u8, Mutex<u8>>::new); }
        fails E0277 { let map = make!(Map::<u8, Cell<u8>>::new); }
        { thread::scope(|scope| _ = scope.spawn(|| map.len())); }
    }
    cell_keys_are_not_shared {
        compiles { let map = make!(Map::<Mutex<u8>, u8>::new); }
        fails E0277 { let map = make!(Map::<Cell<u8>, u8>::new); }
        { thread::scope(|scope| _ = scope.spawn(|| map.len())); }
    }
    // A guard is `Sync` but not `Send`, and any thread that shares a table may drop its entries.
    guard_values_are_not_shared {
        compiles { let map = make!(Map::<u8, &u8>::new); }
        fails E0277 { let map = make!(Map::<u8, MutexGuard<u8>>::new); }
        { thread::scope(|scope| _ = scope.spawn(|| map.len())); }
    }
    guard_keys_are_not_shared {
        compiles { let map = make!(Map::<&u8, u8>::new); }
        fails E0277 { let map = make!(Map::<MutexGuard<u8>, u8>::new); }
        { thread::scope(|scope| _ = scope.spawn(|| map.len())); }
    }
    a_hasher_with_a_cell_is_not_shared {
        { fn shared<T: Sync>() {} }
        compiles { shared::<Map<u8, u8, RandomState>>(); }
        fails E0277 { shared::<Map<u8, u8, Cell<RandomState>>>(); }
    }
    callbacks_capture_no_rc {
        compiles { let captured = Arc::new(1); }
        fails E0277 { let captured = Rc::new(1); }
        { _ = make!(Map::<u8, u8>::builder).on_add(move |_, _| drop(captured.clone())); }
    }

    causes_may_be_added {
        { use tierhash::Cause::*; let builder = make!(Map::<u8, u8>::builder); }
        compiles { _ = builder.on_del(|_, _, cause| match cause { Removed | Replaced | Evicted | Dropped | _ => () }); }
        fails E0004 { _ = builder.on_del(|_, _, cause| match cause { Removed | Replaced | Evicted | Dropped => () }); }
    }

    a_value_does_not_outlive_its_ref {
        { let map = make!(Map::new); _ = map.insert(1, 1); let entry = map.get(&1).unwrap(); let value = entry.value(); }
        compiles { assert_eq!(*value, 1); drop(entry); }
        fails E0505 { drop(entry); assert_eq!(*value, 1); }
    }
    a_key_does_not_outlive_its_ref {
        { let map = make!(Map::new); _ = map.insert(1, 1); let entry = map.get(&1).unwrap(); let key = entry.key(); }
        compiles { assert_eq!(*key, 1); drop(entry); }
        fails E0505 { drop(entry); assert_eq!(*key, 1); }
    }
    a_value_does_not_outlive_its_view {
        { let map = make!(Map::<u8, u8>::new); let view = map.pin(); let value = view.get(&1); }
        compiles { assert_eq!(value, None); drop(view); }
        fails E0505 { drop(view); assert_eq!(value, None); }
    }
    a_value_does_not_escape_from_a_closure {
        { let (map, mut kept) = (make!(Map::<u8, u8>::new), None); }
        compiles { map.get_many([&1], |_, value| kept = value.copied()); }
        fails E0521 { map.get_many([&1], |_, value| kept = value); }
    }
    a_ref_does_not_outlive_its_table {
        { let map = make!(Map::<u8, u8>::new); let entry = map.get(&1); }
        compiles { drop(entry); drop(map); }
        fails E0505 { drop(map); drop(entry); }
    }
    a_view_does_not_outlive_its_table {
        { let map = make!(Map::<u8, u8>::new); let view = map.pin(); }
        compiles { drop(view); drop(map); }
        fails E0505 { drop(map); drop(view); }
    }

    a_value_does_not_outlive_its_computed {
        { fn read(computed: tierhash::Computed<'_, u8, u8>) }
        compiles { { let value = computed.before(); assert_eq!(value, None); drop(computed); } }
        fails E0505 { { let value = computed.before(); drop(computed); assert_eq!(value, None); } }
    }
    a_computed_does_not_outlive_its_table {
        { let map = make!(Map::<u8, u8>::new); let computed = map.compute(1, |_| tierhash::Change::Keep); }
        compiles { drop(computed); drop(map); }
        fails E0505 { drop(map); drop(computed); }
    }
    a_value_does_not_escape_from_compute {
        { let (map, mut kept) = (make!(Map::<u8, u8>::new), None); }
        compiles { _ = map.compute(1, |value| { kept = value.copied(); tierhash::Change::Keep }); }
        fails E0521 { _ = map.compute(1, |value| { kept = value; tierhash::Change::Keep }); }
    }

    a_computed_does_not_cross_threads {
        { fn sent<T: Send>() {} }
        compiles { sent::<tierhash::Change<u8>>(); }
        fails E0277 { sent::<tierhash::Computed<'_, u8, u8>>(); }
    }
    a_ref_does_not_cross_threads {
        { let map = make!(Map::<u8, u8>::new); }
        compiles { let found = map.get_cloned(&1); }
        fails E0277 { let found = map.get(&1); }
        { thread::scope(|scope| _ = scope.spawn(move || drop(found))); }
    }
    a_view_is_not_shared {
        { let map = make!(Map::<u8, u8>::new); }
        compiles { let view = &map; }
        fails E0277 { let view = map.pin(); }
        { thread::scope(|scope| _ = scope.spawn(|| view.contains_key(&1))); }
    }
    a_task_holds_no_ref_across_an_await {
        { fn spawn(_: impl Future + Send) {} let map = make!(Map::<u8, u8>::new); }
        compiles { spawn(async { let _found = map.get_cloned(&1); async {}.await }); }
        fails { spawn(async { let _found = map.get(&1); async {}.await }); }
    }
}
