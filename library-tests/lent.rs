//! A dynamic library has its own copy of every static and thread-local, and must still share a map.

#![cfg(all(target_os = "linux", not(miri)))]

use std::ffi::CString;
use std::os::unix::ffi::OsStringExt;
use std::{env, thread};

use tierhash::Map;

type DoubleValues = fn(&Map<u64, u64>, u64) -> usize;

fn load() -> DoubleValues {
    let path = env::current_exe()
        .unwrap()
        .with_file_name("liblibrary_tests.so");
    let path = CString::new(path.into_os_string().into_vec()).unwrap();
    // SAFETY: the library was built with this test, by the same compiler, and is never unloaded.
    unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null(), "cannot load {path:?}");
        let symbol = libc::dlsym(library, c"double_values".as_ptr());
        assert!(!symbol.is_null());
        std::mem::transmute::<*mut libc::c_void, DoubleValues>(symbol)
    }
}

#[test]
fn a_library_reads_and_writes_a_lent_map() {
    const KEYS: u64 = 5_000;
    let double_values = load();
    // A later map may have the address of an earlier one, in which the library still has a record.
    for _ in 0..3 {
        let map = Map::<u64, u64>::from_iter((0..KEYS).map(|key| (key, key)));
        let double = || assert_eq!(double_values(&map, KEYS), KEYS as usize);
        let held = map.get(&1).unwrap();
        double();
        thread::scope(|scope| scope.spawn(double).join().unwrap());
        assert_eq!(*held, 1);
        drop(held);
        assert!((0..KEYS).all(|key| map.get_cloned(&key) == Some(4 * key)));
        map.reclaim();
        assert_eq!(map.stats().nodes_in_use, KEYS as usize);
    }
}
