//! A lock-free concurrent hash table and cache.
