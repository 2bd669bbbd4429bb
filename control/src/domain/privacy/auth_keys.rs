//! A modem's one or two overlapping authorization keys.

use rand::CryptoRng;
use sheath_dataplane::Millis;
use sheath_wire::KeySeq;
use sheath_wire::bpkm::{AuthKey, ErrorCode, Fault, Signature, Version};

use crate::records::{self, Clock};

pub(super) struct LiveKey {
    pub(super) key: AuthKey,
    pub(super) sequence: KeySeq,
    pub(super) expires: Millis,
}

#[derive(Default)]
pub(in crate::domain) struct AuthKeys {
    /// The older first. Boxed, so that growing the list leaves no copy of a key behind.
    #[expect(clippy::vec_box)]
    live: Vec<Box<LiveKey>>,
    pub(in crate::domain) last_sequence: KeySeq,
    /// When the key before the newest ends, or else when the first was made; and when the newest ends.
    pub(in crate::domain) expiries: Option<[Millis; 2]>,
    /// Whether the modem has signed a Key Request with the newer of two keys.
    acknowledged: bool,
    /// The identifier of the Auth Request last answered, by which a retransmission is known.
    last_request: Option<u8>,
}

impl AuthKeys {
    pub(super) fn record(&self, clock: Clock) -> records::AuthKeys<'_> {
        let live = self.live().map(|key| records::Key {
            secret: key.key.secret(),
            iv: &[],
            sequence: key.sequence.get(),
            expires: clock.save(key.expires),
        });
        records::AuthKeys {
            live: live.collect(),
            last_sequence: self.last_sequence.get(),
            expiries: self.expiries.map(|both| both.map(|at| clock.save(at))),
            acknowledged: self.acknowledged,
            last_request: self.last_request,
        }
    }

    pub(super) fn restore(saved: &records::AuthKeys<'_>, version: Version, clock: Clock) -> Option<Self> {
        let live = saved.live.iter().map(|saved| {
            let (sequence, expires) = (KeySeq::wrapping(saved.sequence), clock.load(saved.expires));
            Some(Box::new(LiveKey { key: AuthKey::new(version, saved.secret)?, sequence, expires }))
        });
        Some(Self {
            live: live.collect::<Option<_>>()?,
            last_sequence: KeySeq::wrapping(saved.last_sequence),
            expiries: saved.expiries.map(|both| both.map(|at| clock.load(at))),
            acknowledged: saved.acknowledged,
            last_request: saved.last_request,
        })
    }

    /// Drops the keys that have expired.
    pub(super) fn prune(&mut self, now: Millis) {
        self.live.retain(|key| now < key.expires);
    }

    pub(super) fn clear(&mut self, now: Millis) {
        self.live.clear();
        self.expiries = self.expiries.map(|both| both.map(|at| at.min(now)));
    }

    pub(super) fn live(&self) -> impl DoubleEndedIterator<Item = &LiveKey> {
        self.live.iter().map(Box::as_ref)
    }

    pub(in crate::domain) fn is_empty(&self) -> bool {
        self.live.is_empty()
    }

    /// The key to send in answer to an acceptable Auth Request.
    pub(super) fn issue(
        &mut self,
        identifier: u8,
        version: Version,
        now: Millis,
        lifetime: Millis,
        rng: &mut dyn CryptoRng,
    ) -> &LiveKey {
        self.prune(now);
        let retransmitted = self.last_request.replace(identifier) == Some(identifier);
        if self.live.is_empty() || self.live.len() == 1 && !retransmitted {
            self.last_sequence = self.last_sequence.next();
            let expires = self.live.first().map_or(now, |older| older.expires) + lifetime;
            let key = AuthKey::generate(version, |secret| rng.fill_bytes(secret));
            self.live.push(Box::new(LiveKey { key, sequence: self.last_sequence, expires }));
            self.acknowledged = false;
            self.expiries = Some([self.expiries.map_or(now, |[_, last]| last), expires]);
        }
        &self.live[self.live.len() - 1]
    }

    /// Checks a Key Request. One that is signed with the newer key acknowledges it.
    pub(super) fn verify(
        &mut self,
        sequence: KeySeq,
        signature: Signature<'_>,
        now: Millis,
    ) -> Result<(), Fault> {
        self.prune(now);
        let (code, text) = match self.live.iter().position(|key| key.sequence == sequence) {
            None if self.live.is_empty() => {
                (ErrorCode::UNAUTHORIZED_MODEM, "the modem has no authorization key")
            }
            None => (ErrorCode::INVALID_KEY_SEQUENCE, "no live authorization key has that sequence number"),
            Some(named) if signature.verifies(self.live[named].key.upstream()) => {
                self.acknowledged |= named == 1;
                return Ok(());
            }
            Some(_) => (ErrorCode::AUTHENTICATION_FAILED, "the Key Request's HMAC is wrong"),
        };
        Err(Fault::new(code, text))
    }

    /// The key that signs and wraps: the older, until the modem has shown that it has the newer.
    pub(super) fn current(&self, now: Millis) -> Option<&LiveKey> {
        let mut live = self.live().filter(|key| now < key.expires);
        if self.acknowledged { live.next_back() } else { live.next() }
    }
}
