//! Keys that would collide under every seed, were the default hasher to lose the order of writes.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash, Hasher};
use std::panic::{RefUnwindSafe, UnwindSafe};

use tierhash::{DefaultHashBuilder, DefaultHasher};

fn assert_all_differ<K: Hash>(keys: impl IntoIterator<Item = K>) {
    let (builder, keys) = (DefaultHashBuilder::default(), Vec::from_iter(keys));
    let hashes: HashSet<u64> = keys.iter().map(|key| builder.hash_one(key)).collect();
    assert_eq!(hashes.len(), keys.len());
}

#[test]
fn a_wide_integer_does_not_overtake_a_tag() {
    #[derive(Hash)]
    enum Key<T> {
        Wide(T),
        Pair(u64, u64),
    }
    assert_all_differ([Key::Wide(1_u128 | 5 << 64), Key::Pair(5, 0)]);
    assert_all_differ([Key::Wide(1_i128 | 5 << 64), Key::Pair(5, 0)]);
}

#[derive(Clone, Copy)]
enum Write {
    Byte(u8),
    Word(u64),
    Wide(u128),
    Bytes(&'static [u8]),
}

impl Hash for Write {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match *self {
            Self::Byte(byte) => state.write_u8(byte),
            Self::Word(word) => state.write_u64(word),
            Self::Wide(wide) => state.write_u128(wide),
            Self::Bytes(bytes) => state.write(bytes),
        }
    }
}

#[test]
fn each_order_of_the_same_writes_has_its_own_hash() {
    let (short, long) = (Write::Bytes(b"ab"), Write::Bytes(&[7; 40]));
    let writes = [
        Write::Byte(1),
        Write::Word(2),
        Write::Wide(3 << 64 | 4),
        short,
        long,
    ];
    let choices = (0..5_usize.pow(5)).map(|n| [1, 5, 25, 125, 625].map(|unit| n / unit % 5));
    let orders = choices.filter(|order| (0..5).all(|write| order.contains(&write)));
    assert_all_differ(orders.map(|order| order.map(|write| writes[write])));
}

#[test]
fn runs_of_one_byte_differ_by_their_lengths() {
    static RUNS: [[u8; 600]; 2] = [[0; 600], [0xff; 600]];
    for run in &RUNS {
        assert_all_differ((0..600).map(|len| Write::Bytes(&run[..len])));
        assert_all_differ((0..600).map(|cut| run.split_at(cut)));
    }
}

#[test]
fn a_hasher_outlives_its_builder_and_agrees_with_a_clone_of_it() {
    fn owned<T: Clone + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static>(it: &T) -> T {
        it.clone()
    }
    let builder = DefaultHashBuilder::default();
    let mut hasher: DefaultHasher = owned(&owned(&builder).build_hasher());
    "key".hash(&mut hasher);
    assert_eq!(hasher.finish(), builder.hash_one("key"));
}
