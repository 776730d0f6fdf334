//! The default hasher, wrapped so that the algorithm is not part of the interface.

use std::fmt;
use std::hash::{BuildHasher, Hasher};

/// The default hasher: fast, and seeded differently for each table.
///
/// It is currently foldhash. No list of keys collides in every table, but it is no defence against
/// an attacker who can time requests and adapt. For keys that such an attacker chooses, use SipHash:
///
/// ```
/// use std::hash::RandomState;
/// use tierhash::Table;
///
/// let table: Table<String, u32, RandomState> =
///     Table::builder(1_000).hasher(RandomState::new()).build()?;
/// # Ok::<(), tierhash::BuildError>(())
/// ```
#[derive(Clone, Default)]
pub struct DefaultHashBuilder(foldhash::fast::RandomState);

/// The [`Hasher`] that [`DefaultHashBuilder`] builds.
#[derive(Clone)]
pub struct DefaultHasher(foldhash::fast::FoldHasher<'static>);

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

macro_rules! forward {
    ($($method:ident($input:ty)),*) => {$(
        #[inline]
        fn $method(&mut self, input: $input) {
            self.0.$method(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward!(
        write(&[u8]),
        write_u8(u8),
        write_u16(u16),
        write_u32(u32),
        write_u64(u64),
        write_u128(u128),
        write_usize(usize)
    );

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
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
