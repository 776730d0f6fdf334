//! Victims that one thread has chosen ahead, so that their memory can be fetched all at once.
//!
//! They stay on the dial meanwhile, where any thread can find them.

use super::usage::Usage;
use crate::sync::Tally;

pub(super) const LENGTH: usize = 8;

#[derive(Default)]
pub(super) struct Shortlist {
    /// Each is a slot, above the [`Usage`] for which it was chosen.
    candidates: [Tally; LENGTH],
    len: Tally,
}

#[inline]
fn unpack(candidate: &Tally) -> (usize, Usage) {
    let bits = candidate.get();
    ((bits >> u16::BITS) as usize, Usage(bits as u16))
}

impl Shortlist {
    pub(super) fn push(&self, slot: usize, usage: Usage) {
        self.candidates[self.len.get() as usize]
            .set((slot as u64) << u16::BITS | u64::from(usage.0));
        self.len.add(1);
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<(usize, Usage)> {
        let last = self.len.get().checked_sub(1)?;
        self.len.set(last);
        Some(unpack(&self.candidates[last as usize]))
    }

    #[inline]
    pub(super) fn slots(&self) -> impl Iterator<Item = usize> {
        self.candidates[..self.len.get() as usize]
            .iter()
            .map(|candidate| unpack(candidate).0)
    }
}
