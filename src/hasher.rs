//! The default hasher, wrapped so that the algorithm is not part of the interface.

use std::fmt;
use std::hash::{BuildHasher, Hasher};

use foldhash::SharedSeed;
use foldhash::fast::{FoldHasher, RandomState};

/// The default hasher: fast, and seeded differently for each table.
///
/// It is built on foldhash. No list of keys collides in every table, provided that their `Hash`
/// writes a tag or a length before integers whose number or width varies, as a derived one does.
/// But it is no defence against an attacker who can time requests and adapt. For keys that such an
/// attacker chooses, use SipHash:
///
/// ```
/// use std::hash::RandomState;
/// use tierhash::Table;
///
/// let table: Table<String, u32, RandomState> =
///     Table::builder(1_000).hasher(RandomState::new()).build()?;
/// # Ok::<(), tierhash::BuildError>(())
/// ```
#[derive(Clone)]
pub struct DefaultHashBuilder {
    own_seed: u64,
    /// Kept, since a dynamic library with its own copy of foldhash would find another.
    shared_seed: &'static SharedSeed,
}

/// The [`Hasher`] that [`DefaultHashBuilder`] builds.
#[derive(Clone)]
pub struct DefaultHasher {
    state: FoldHasher<'static>,
    shared_seed: &'static SharedSeed,
}

impl Default for DefaultHashBuilder {
    #[inline]
    fn default() -> Self {
        Self {
            own_seed: RandomState::default().build_hasher().finish(),
            shared_seed: SharedSeed::global_random(),
        }
    }
}

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher {
            state: FoldHasher::with_seed(self.own_seed, self.shared_seed),
            shared_seed: self.shared_seed,
        }
    }
}

macro_rules! forward {
    ($($method:ident($input:ty)),*) => {$(
        #[inline]
        fn $method(&mut self, input: $input) {
            self.state.$method(input);
        }
    )*};
}

// foldhash buffers small integers, and mixes in bytes and a `u128` ahead of that buffer. Keys that
// differ in the order of their writes could then collide under every seed, so here none overtakes.
impl Hasher for DefaultHasher {
    forward!(
        write_u8(u8),
        write_u16(u16),
        write_u32(u32),
        write_u64(u64),
        write_usize(usize)
    );

    #[inline]
    fn write_u128(&mut self, input: u128) {
        self.state.write_u64(input as u64);
        self.state.write_u64((input >> 64) as u64);
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        // This mixes in the buffer, and does nothing if that is empty.
        self.state = FoldHasher::with_seed(self.state.finish(), self.shared_seed);
        self.state.write(bytes);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.state.finish()
    }
}

/// Leaves out the seed.
impl fmt::Debug for DefaultHashBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHashBuilder").finish_non_exhaustive()
    }
}

/// Leaves out the seed.
impl fmt::Debug for DefaultHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DefaultHasher").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_builder_from_another_copy_of_the_crate_keeps_that_copys_seed() {
        static OTHER: SharedSeed = SharedSeed::from_u64(1);
        let (own_seed, shared_seed) = (2, &OTHER);
        let lent = DefaultHashBuilder {
            own_seed,
            shared_seed,
        };
        let mut expected = FoldHasher::with_seed(own_seed, shared_seed);
        expected.write(b"key");
        expected.write_u8(0xff);
        assert_eq!(lent.hash_one("key"), expected.finish());
    }
}
