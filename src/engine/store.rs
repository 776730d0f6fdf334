//! Storing an entry: as a replacement if its key is present, and as an add if not, switching
//! between the two for as long as other threads change which applies.

use std::hash::{BuildHasher, Hash};

use super::Op;
use super::lane::Event;
use super::room::{Berth, NoRoom};
use super::weight::Reserved;
use crate::error::{Full, FullReason};
use crate::raw::{Draft, Entry, Exit, KeyHash, Moment, Publication, Veto, View};
use crate::ttl::Ttl;
use crate::unwind::FirstPanic;

/// What to do about a live entry of the same key.
pub(super) enum Rule<'a, V> {
    /// Leave it, and refresh it unless it will be `judged`.
    IfAbsent {
        judged: bool,
        veto: Option<Veto<'a>>,
    },
    /// Replace it with an entry that has a life of its own.
    Overwrite,
    /// Replace it with a value computed from it, and keep its deadline. The value is computed again
    /// whenever the key's entry turns out to have changed.
    Amend(&'a mut dyn FnMut(Option<&V>) -> V),
}

pub(super) enum Outcome<'g, K, V> {
    Stored {
        new: Entry<'g, K, V>,
        old: Option<Entry<'g, K, V>>,
    },
    /// A cache cannot keep `new`. It is readable all the same, and `old` has left.
    NotKept {
        new: Entry<'g, K, V>,
        old: Option<Entry<'g, K, V>>,
    },
    /// The rule left this entry alone.
    Present(Entry<'g, K, V>),
}

impl<'g, K, V> Outcome<'g, K, V> {
    /// The entry that stands for the key.
    pub(super) fn current(&self) -> View<'g, K, V> {
        let (Self::Stored { new: entry, .. }
        | Self::NotKept { new: entry, .. }
        | Self::Present(entry)) = self;
        entry.view()
    }
}

pub(super) struct Unstored<'g, K, V> {
    pub(super) draft: Draft<'g, K, V>,
    pub(super) weight: u32,
}

type Attempt<'g, K, V> = Result<Outcome<'g, K, V>, Unstored<'g, K, V>>;

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline(always)]
    pub(super) fn draft(self, key: K, value: V) -> Result<Draft<'g, K, V>, Full<K, V>> {
        self.scope
            .draft(key, value)
            .map_err(|parts| self.refuse(parts, FullReason::OutOfMemory))
    }

    /// `found` is the key's entry as the caller last saw it. A `berth` is kept from one try to the
    /// next, because once rivals have seen the key it cannot be refused and handed back.
    pub(super) fn store(
        self,
        hash: KeyHash,
        draft: Draft<'g, K, V>,
        mut berth: Option<Berth<'g, K, V, S, EVICTS>>,
        mut found: Option<Entry<'g, K, V>>,
        ttl: Ttl,
        mut rule: Rule<'_, V>,
    ) -> Result<Outcome<'g, K, V>, Full<K, V>> {
        let mut unstored = Unstored {
            weight: self.weigh(&draft),
            draft,
        };
        let veto = if let Rule::IfAbsent { veto, .. } = rule {
            veto
        } else {
            None
        };
        loop {
            let attempt = match (found, &rule) {
                (Some(present), &Rule::IfAbsent { judged, .. }) => {
                    match self.refresh_unless(judged, present) {
                        Some(present) => Ok(Outcome::Present(present)),
                        None => Err(unstored),
                    }
                }
                (Some(old), Rule::Overwrite) => self.try_replace(old, unstored, ttl, false),
                // Computing the value may have taken the entry past its deadline.
                (Some(old), Rule::Amend(_)) if self.core.time.has_passed(old.deadline()) => {
                    Err(unstored)
                }
                (Some(old), Rule::Amend(_)) => self.try_replace(old, unstored, ttl, true),
                (None, _) if veto.is_some_and(|veto| veto()) => {
                    Ok(self.not_kept(unstored, ttl, None))
                }
                (None, _) => self.try_add(hash, unstored, &mut berth, ttl, veto)?,
            };
            unstored = match attempt {
                Ok(outcome) => return Ok(outcome),
                Err(unstored) => unstored,
            };

            let before = std::mem::replace(&mut found, self.find(hash, unstored.draft.key()));
            if before.map(Entry::id) != found.map(Entry::id)
                && let Rule::Amend(compute) = &mut rule
            {
                drop(
                    unstored
                        .draft
                        .replace_value(compute(found.map(Entry::value))),
                );
                unstored.weight = self.weigh(&unstored.draft);
            }
        }
    }

    #[inline]
    fn try_add(
        self,
        hash: KeyHash,
        unstored: Unstored<'g, K, V>,
        kept: &mut Option<Berth<'g, K, V, S, EVICTS>>,
        ttl: Ttl,
        veto: Option<Veto<'_>>,
    ) -> Result<Attempt<'g, K, V>, Full<K, V>> {
        let Unstored { draft, weight } = unstored;
        self.keep_to_limit();
        let room = self.reserve_weight(weight, None).and_then(|reserved| {
            let berth = kept
                .take()
                .map_or_else(|| self.berth(hash, draft.key()), Ok)?;
            Ok((reserved, berth))
        });
        let (reserved, mut berth) = match room {
            Ok(room) => room,
            Err(why) => return self.without_room(why, Unstored { draft, weight }, ttl),
        };
        Ok(match self.enter(&mut berth, draft, reserved, ttl, veto) {
            Ok(new) => Ok(Outcome::Stored { new, old: None }),
            Err(draft) => {
                *kept = Some(berth);
                Err(Unstored { draft, weight })
            }
        })
    }

    /// Adds the draft unless a twin or the veto is in the way.
    #[inline(always)]
    pub(super) fn enter(
        self,
        berth: &mut Berth<'g, K, V, S, EVICTS>,
        draft: Draft<'g, K, V>,
        reserved: Reserved<'g, K, V>,
        ttl: Ttl,
        veto: Option<Veto<'_>>,
    ) -> Result<Entry<'g, K, V>, Draft<'g, K, V>> {
        let deadline = self.deadline_for(draft.id(), ttl, None);
        reserved.label(draft.id());
        match berth.claim.publish(draft, deadline, self.announces(), veto) {
            Publication::Won(new, panic) => {
                reserved.spend();
                self.hint(new.slot(), Moment::NEVER, deadline);
                self.count(Event::Add, new.slot());
                self.announce(new, None, panic);
                self.keep_to_limit();
                Ok(new)
            }
            Publication::Lost(draft) => Err(draft),
        }
    }

    #[cold]
    fn without_room(
        self,
        why: NoRoom,
        unstored: Unstored<'g, K, V>,
        ttl: Ttl,
    ) -> Result<Attempt<'g, K, V>, Full<K, V>> {
        Ok(match why {
            NoRoom::KeyArrived => Err(unstored),
            NoRoom::Refused(reason) => {
                let parts = unstored.draft.into_parts();
                return Err(
                    self.refuse(parts.expect("a write with a berth is not refused"), reason)
                );
            }
            NoRoom::NeverFits => {
                self.record(|lane| &lane.refusals);
                Ok(self.not_kept(unstored, ttl, None))
            }
            NoRoom::CrowdedOut => Ok(self.crowded_out(unstored, ttl, None)),
        })
    }

    /// Replaces `old` if it is still as it was seen.
    #[inline]
    pub(super) fn try_replace(
        self,
        old: Entry<'g, K, V>,
        unstored: Unstored<'g, K, V>,
        ttl: Ttl,
        keep_deadline: bool,
    ) -> Attempt<'g, K, V> {
        let Unstored { draft, weight } = unstored;
        let reserved = match self.reserve_weight(weight, Some(old)) {
            Ok(reserved) => reserved,
            Err(why) => return self.displace(old, why, Unstored { draft, weight }, ttl),
        };
        match self.supplant(old, draft, reserved, ttl, keep_deadline) {
            Ok(new) => Ok(Outcome::Stored {
                new,
                old: Some(old),
            }),
            Err(draft) => Err(Unstored { draft, weight }),
        }
    }

    /// The same, once any extra weight is reserved.
    #[inline(always)]
    pub(super) fn supplant(
        self,
        old: Entry<'g, K, V>,
        draft: Draft<'g, K, V>,
        reserved: Reserved<'g, K, V>,
        ttl: Ttl,
        keep_deadline: bool,
    ) -> Result<Entry<'g, K, V>, Draft<'g, K, V>> {
        let deadline = self.deadline_for(draft.id(), ttl, keep_deadline.then_some(old));
        reserved.label(draft.id());
        let new = old.replace(draft, deadline, self.announces())?;
        if let Some(weight) = reserved.spend() {
            self.release_weight(old.id(), weight);
        }
        self.hint(old.slot(), old.deadline(), deadline);
        self.count(Event::Replacement, old.slot());
        self.promote(old.slot());
        self.announce(new, Some(old), FirstPanic::default());
        Ok(new)
    }

    /// The new value cannot be kept, but the old one is out of date and must go all the same.
    #[cold]
    fn displace(
        self,
        old: Entry<'g, K, V>,
        why: NoRoom,
        unstored: Unstored<'g, K, V>,
        ttl: Ttl,
    ) -> Attempt<'g, K, V> {
        if self.try_end(old, Exit::Replaced, None).is_none() {
            return Err(unstored);
        }
        Ok(match why {
            NoRoom::CrowdedOut => self.crowded_out(unstored, ttl, Some(old)),
            _ => self.not_kept(unstored, ttl, Some(old)),
        })
    }

    /// Other writes in flight hold all the room, and may never finish. This one counts as stored
    /// just before them, and evicted by them.
    #[cold]
    fn crowded_out(
        self,
        unstored: Unstored<'g, K, V>,
        ttl: Ttl,
        old: Option<Entry<'g, K, V>>,
    ) -> Outcome<'g, K, V> {
        let new = unstored.draft.into_unstored(self.core.time.deadline(ttl));
        if old.is_none() {
            self.count(Event::Add, new.slot());
        }
        self.count(Event::Eviction, new.slot());
        let mut panic = FirstPanic::default();
        panic.catch(|| self.announce(new, None, FirstPanic::default()));
        panic.catch(|| self.report_exit(new, Exit::Evicted));
        panic.resume();
        Outcome::Stored { new, old }
    }

    #[cold]
    fn not_kept(
        self,
        unstored: Unstored<'g, K, V>,
        ttl: Ttl,
        old: Option<Entry<'g, K, V>>,
    ) -> Outcome<'g, K, V> {
        let new = unstored.draft.into_unstored(self.core.time.deadline(ttl));
        if self.scale().is_some() {
            // It may be very large.
            self.scope.hasten();
        }
        Outcome::NotKept { new, old }
    }

    #[cold]
    fn refuse(self, parts: (K, V), reason: FullReason) -> Full<K, V> {
        self.record(|lane| &lane.refusals);
        Full::new(parts, reason)
    }
}
