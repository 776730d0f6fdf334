//! Storing an entry: as a replacement if its key is present, and as an add if not, switching
//! between the two for as long as other threads change which applies.

use std::hash::{BuildHasher, Hash};

use super::Op;
use super::lane::Event;
use super::room::{Berth, NoRoom};
use super::weight::Reserved;
use crate::aside::aside;
use crate::error::{Full, FullReason};
use crate::raw::{Draft, Entry, Exit, KeyHash, Moment, Publication, View};
use crate::ttl::Ttl;
use crate::unwind::FirstPanic;

/// A load that is storing its value.
pub(crate) trait Landing {
    /// Whether a write has made the value out of date.  It is the veto on the add.
    fn is_overtaken(&self) -> bool;
    /// Called once the entry is visible, before any callback. Being dropped means the same.
    fn finish(&self);
}

/// What to do about a live entry of the same key.
pub(super) enum Rule<'a, V> {
    /// Leave it, and refresh it unless it will be `judged`.
    IfAbsent {
        judged: bool,
        landing: Option<&'a dyn Landing>,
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
    pub(super) hash: KeyHash,
    pub(super) weight: u32,
}

type Attempt<'g, K, V> = Result<Outcome<'g, K, V>, Unstored<'g, K, V>>;

impl<'g, K: Hash + Eq, V, S: BuildHasher, const EVICTS: bool> Op<'g, K, V, S, EVICTS> {
    #[inline(always)]
    pub(super) fn draft(self, key: K, value: V) -> Result<Draft<'g, K, V>, Full<K, V>> {
        self.scope
            .draft(key, value)
            .map_err(|parts| aside(move || self.refuse(parts, FullReason::OutOfMemory)))
    }

    /// `found` is the key's entry as the caller last saw it. A `berth` is kept from one try to the
    /// next, because once rivals have seen the key it cannot be refused and handed back.
    pub(super) fn store(
        self,
        hash: KeyHash,
        draft: Draft<'g, K, V>,
        berth: Option<Berth<'g, K, V, S, EVICTS>>,
        found: Option<Entry<'g, K, V>>,
        ttl: Ttl,
        rule: Rule<'_, V>,
    ) -> Result<Outcome<'g, K, V>, Full<K, V>> {
        self.then_report(|| self.try_until_stored(hash, draft, berth, found, ttl, rule))
    }

    fn try_until_stored(
        self,
        hash: KeyHash,
        draft: Draft<'g, K, V>,
        mut berth: Option<Berth<'g, K, V, S, EVICTS>>,
        mut found: Option<Entry<'g, K, V>>,
        ttl: Ttl,
        mut rule: Rule<'_, V>,
    ) -> Result<Outcome<'g, K, V>, Full<K, V>> {
        let mut unstored = Unstored {
            hash,
            weight: self.weigh(&draft),
            draft,
        };
        loop {
            let attempt = match (found, &rule) {
                (Some(present), &Rule::IfAbsent { judged, .. }) => {
                    match self.refresh_unless(judged, present) {
                        Some(present) => Ok(Outcome::Present(present)),
                        None => Err(unstored),
                    }
                }
                (Some(old), Rule::Overwrite) => {
                    self.try_replace(old, unstored, &mut berth, ttl, false)
                }
                // Computing the value may have taken the entry past its deadline.
                (Some(old), Rule::Amend(_)) if self.core.time.has_passed(old.deadline()) => {
                    Err(unstored)
                }
                (Some(old), Rule::Amend(_)) => {
                    self.try_replace(old, unstored, &mut berth, ttl, true)
                }
                (
                    None,
                    Rule::IfAbsent {
                        landing: Some(landing),
                        ..
                    },
                ) if landing.is_overtaken() => Ok(self.not_kept(unstored, ttl, None)),
                (None, _) => self.try_add(unstored, &mut berth, ttl, &rule)?,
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

    fn try_add(
        self,
        unstored: Unstored<'g, K, V>,
        kept: &mut Option<Berth<'g, K, V, S, EVICTS>>,
        ttl: Ttl,
        rule: &Rule<'_, V>,
    ) -> Result<Attempt<'g, K, V>, Full<K, V>> {
        self.keep_to_limit();
        let (hash, key, hush) = (unstored.hash, unstored.draft.key(), self.hush());
        let room = self
            .reserve_weight(unstored.weight, None, Some((hash, key)))
            .and_then(|reserved| {
                let berth = kept.take().map_or_else(|| self.berth(hash, key), Ok)?;
                Ok((reserved, berth))
            });
        drop(hush);
        let (reserved, mut berth) = match room {
            Ok(room) => room,
            Err(why) => {
                *kept = None;
                return self.without_room(why, unstored, ttl, rule);
            }
        };
        let landing = if let Rule::IfAbsent { landing, .. } = *rule {
            landing
        } else {
            None
        };
        Ok(
            match self.enter(&mut berth, unstored.draft, reserved, ttl, landing) {
                Ok(new) => Ok(Outcome::Stored { new, old: None }),
                Err(draft) => {
                    *kept = Some(berth);
                    Err(Unstored { draft, ..unstored })
                }
            },
        )
    }

    /// Adds the draft unless a twin is in the way, or it is a load that was overtaken.
    #[inline(always)]
    pub(super) fn enter(
        self,
        berth: &mut Berth<'g, K, V, S, EVICTS>,
        draft: Draft<'g, K, V>,
        reserved: Reserved<'g, K, V>,
        ttl: Ttl,
        landing: Option<&dyn Landing>,
    ) -> Result<Entry<'g, K, V>, Draft<'g, K, V>> {
        let deadline = self.deadline_for(draft.id(), ttl, None);
        reserved.label(draft.id());
        let veto = landing.map(|landing| || landing.is_overtaken());
        match berth.claim.publish(
            draft,
            deadline,
            self.announces(),
            veto.as_ref().map(|veto| veto as _),
        ) {
            Publication::Won(new, mut panic) => {
                reserved.spend();
                self.hint(new.slot(), deadline);
                self.count(Event::Add, new.slot());
                if let Some(landing) = landing {
                    panic.catch(|| landing.finish());
                }
                if EVICTS {
                    panic.catch(|| self.keep_to_limit());
                }
                self.announce(new, None, panic);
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
        rule: &Rule<'_, V>,
    ) -> Result<Attempt<'g, K, V>, Full<K, V>> {
        Ok(match why {
            NoRoom::KeyChanged => Err(unstored),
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
            // One of the writes in flight may be an add of this key, and only one can win.
            NoRoom::CrowdedOut if matches!(rule, Rule::IfAbsent { .. }) => {
                Ok(self.not_kept(unstored, ttl, None))
            }
            NoRoom::CrowdedOut => Ok(self.crowded_out(unstored, ttl, None)),
        })
    }

    /// Replaces `old` if it is still as it was seen. Only for use in `then_report`.
    pub(super) fn try_replace(
        self,
        old: Entry<'g, K, V>,
        unstored: Unstored<'g, K, V>,
        berth: &mut Option<Berth<'g, K, V, S, EVICTS>>,
        ttl: Ttl,
        keep_deadline: bool,
    ) -> Attempt<'g, K, V> {
        let hush = self.hush();
        let reserved =
            self.reserve_weight(unstored.weight, Some(old), Some((unstored.hash, old.key())));
        drop(hush);
        let reserved = match reserved {
            Ok(reserved) => reserved,
            Err(NoRoom::KeyChanged) => return Err(unstored),
            Err(why) => {
                *berth = None;
                return self.displace(old, why, unstored, ttl);
            }
        };
        let deadline = self.deadline_for(unstored.draft.id(), ttl, keep_deadline.then_some(old));
        match self.supplant(old, unstored.draft, reserved, berth, deadline) {
            Ok(new) => Ok(Outcome::Stored {
                new,
                old: Some(old),
            }),
            Err(draft) => Err(Unstored { draft, ..unstored }),
        }
    }

    /// The same, once any extra weight is reserved.
    #[inline(always)]
    pub(super) fn supplant(
        self,
        old: Entry<'g, K, V>,
        draft: Draft<'g, K, V>,
        reserved: Reserved<'g, K, V>,
        berth: &mut Option<Berth<'g, K, V, S, EVICTS>>,
        deadline: Moment,
    ) -> Result<Entry<'g, K, V>, Draft<'g, K, V>> {
        reserved.label(draft.id());
        let new = old.replace(draft, deadline, self.announces())?;
        // Room from an add that lost its race must not be held through the callbacks.
        *berth = None;
        if let Some(weight) = reserved.spend() {
            self.release_weight(old.id(), weight);
        }
        self.hint(old.slot(), deadline);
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
        // A callback that writes would otherwise cause itself again for as long as they take.
        let outermost = self.lane().crowded_out.enter();
        if outermost.is_none() || self.is_reporting_or_hushed() {
            return self.not_kept(unstored, ttl, old);
        }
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
