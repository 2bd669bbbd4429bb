//! What lasts of an agent: its identity and its counters.

/// The agent's identity. To defeat replays, the ID must last and the count must grow at each start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Engine {
    pub id: Vec<u8>,
    pub boots: u32,
}

impl Engine {
    /// A new engine, with an ID in RFC 3411's format of administratively assigned octets.
    pub fn random() -> Self {
        Self { id: [&[0x80, 0, 0, 0, 5][..], &rand::random::<[u8; 12]>()].concat(), boots: 1 }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub received: u64,
    pub bad_versions: u64,
    pub bad_community_names: u64,
    pub bad_community_uses: u64,
    pub parse_errors: u64,
    pub silent_drops: u64,
    pub unknown_pdu_handlers: u64,
    pub unknown_contexts: u64,
    /// By their number under usmStats, less one.
    pub usm: [u64; 6],
}
