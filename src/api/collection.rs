//! The constructors and `Extend`, written once for the types that share them.

/// For a type that has no limit. It supplies `with_capacity_and_hasher` and `extend`.
macro_rules! unbounded_constructors {
    ($name:ident<$($part:ident),*>, $item:ty) => {
        impl<$($part),*> $name<$($part),*> {
            /// An empty one, with no expiry.
            #[must_use]
            pub fn new() -> Self {
                Self::default()
            }

            /// An empty one with room for about `capacity` entries. That is a hint, and no limit.
            ///
            /// # Panics
            ///
            /// If the memory cannot be had.
            #[must_use]
            pub fn with_capacity(capacity: usize) -> Self {
                Self::with_capacity_and_hasher(capacity, Default::default())
            }
        }

        impl<$($part),*, S: BuildHasher> $name<$($part),*, S> {
            /// An empty one that hashes with `hasher`.
            #[must_use]
            pub fn with_hasher(hasher: S) -> Self {
                Self::with_capacity_and_hasher(0, hasher)
            }
        }

        impl<$($part),*, S: BuildHasher + Default> Default for $name<$($part),*, S> {
            fn default() -> Self {
                Self::with_hasher(S::default())
            }
        }

        impl<$($part),*, S: BuildHasher + Default> FromIterator<$item> for $name<$($part),*, S>
        where
            K: Hash + Eq,
        {
            fn from_iter<I: IntoIterator<Item = $item>>(items: I) -> Self {
                let new = Self::default();
                new.extend(items);
                new
            }
        }

        impl<$($part),*, const N: usize> From<[$item; N]> for $name<$($part),*>
        where
            K: Hash + Eq,
        {
            fn from(items: [$item; N]) -> Self {
                Self::from_iter(items)
            }
        }
    };
}

/// For a type that has a capacity.
macro_rules! bounded_constructors {
    ($name:ident, $builder:ident) => {
        impl<K, V> $name<K, V> {
            /// An empty one for `capacity` entries, with no expiry and no callbacks.
            ///
            /// # Panics
            ///
            /// If the capacity is more than [`MAX_CAPACITY`](crate::MAX_CAPACITY).
            #[must_use]
            #[track_caller]
            pub fn new(capacity: usize) -> Self {
                match Self::builder(capacity).build() {
                    Ok(built) => built,
                    Err(error) => panic!("{error}"),
                }
            }

            /// Starts to configure one for `capacity` entries.
            pub fn builder(capacity: usize) -> $builder<K, V> {
                $builder::new(capacity)
            }
        }
    };
}

/// Inserting many items, for a type whose writes cannot fail.
macro_rules! extension {
    (@insert $set:expr, $key:ident) => { $set.insert($key) };
    (@insert $map:expr, $pair:ident, $value:ident) => { $map.insert($pair.0, $pair.1) };
    ($name:ident<K $(, $value:ident)?>, $item:ty) => {
        impl<K: Hash + Eq, $($value,)? S: BuildHasher> $name<K, $($value,)? S> {
            /// Inserts each item. Unlike [`Extend::extend`], this needs only `&self`.
            pub fn extend(&self, items: impl IntoIterator<Item = $item>) {
                for item in items {
                    extension!(@insert self, item $(, $value)?);
                }
            }
        }

        impl<K: Hash + Eq, $($value,)? S: BuildHasher> Extend<$item> for $name<K, $($value,)? S> {
            fn extend<I: IntoIterator<Item = $item>>(&mut self, items: I) {
                $name::extend(self, items);
            }
        }

        impl<K: Hash + Eq, $($value,)? S: BuildHasher> Extend<$item> for &$name<K, $($value,)? S> {
            fn extend<I: IntoIterator<Item = $item>>(&mut self, items: I) {
                $name::extend(self, items);
            }
        }
    };
}

pub(super) use {bounded_constructors, extension, unbounded_constructors};
