//! A walk gives each key once, whatever changes while it looks at an entry.

use std::cell::Cell;
use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

use tierhash::Map;

use crate::rig::trap::{self, Site, visit};

#[derive(PartialEq, Eq)]
struct Key(u64);

thread_local! {
    static HASHED: Cell<u64> = const { Cell::new(0) };
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
        HASHED.set(self.0);
        visit(Site::Hash);
    }
}

/// After a merge, a walk hashes each key to tell whether it has been there. The slot may change
/// hands meanwhile. Whether a new key takes it depends on the seed, hence the rounds.
#[test]
fn a_slot_that_is_reused_while_its_key_is_hashed_is_not_given_twice() {
    let mut sprung = 0;
    for _ in 0..20 {
        let map: Rc<Map<Key, ()>> = Rc::new((0..12_000).map(|n| (Key(n), ())).collect());
        let mut walk = map.iter();
        drop(walk.next());
        for n in 200..12_000 {
            map.remove(&Key(n));
        }
        map.shrink_to_fit();

        let writer = Rc::clone(&map);
        trap::set(Site::Hash, 0, move || {
            writer.remove(&Key(HASHED.get()));
            for n in 20_000..20_060 {
                writer.insert(Key(n), ());
            }
        });
        let mut seen = HashSet::new();
        for entry in walk {
            assert!(seen.insert(entry.key().0), "{} came twice", entry.key().0);
        }
        sprung += u32::from(trap::clear());
    }
    assert!(sprung > 0, "no walk hashed a key");
}
