//! Known answers for the kernels. A modem cannot report a wrong cipher: it only drops the frames.

use sheath_wire::{Suite, TrafficKey};

use super::tasks::{CHUNK, MAX_TASKS};
use super::{Crc, Engine, Kernel, Schedule, Unsupported, sliced};

/// The digest of the ciphertext, for batches of each suite and of all together.
const CIPHER_ANSWERS: [(&str, &[Suite], u64); 5] = [
    ("des56", &[Suite::Des56], 0xc210_55c1_a4d3_9e6c),
    ("des40", &[Suite::Des40], 0x6608_3217_102c_9ef4),
    ("aes128", &[Suite::Aes128], 0xe386_0a6c_d8b4_d577),
    ("aes256", &[Suite::Aes256], 0x563c_f46b_9922_a34d),
    ("mixed suites", &[Suite::Des56, Suite::Aes128, Suite::Des40, Suite::Aes256], 0xc660_398d_9a10_bc38),
];
const CRC_ANSWER: u64 = 0x910e_7699_83c5_0502;

/// The lanes of the widest lane kernel, and a multiple of every other's.
const LANES: usize = 64;
/// No two lanes of a row share a key.
const KEYS: usize = LANES + 3;
/// Long enough for two turns of the widest CRC loop, with every tail after it.
const LONGEST_CRC: usize = 576;

/// Why a kernel must not be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SelfTestError {
    #[error(transparent)]
    Unsupported(#[from] Unsupported),
    #[error("the {0} kernel failed its self-test: it encrypts {1} wrongly")]
    Encryption(Kernel, &'static str),
    #[error("the {0} kernel failed its self-test: it decrypts {1} wrongly")]
    Decryption(Kernel, &'static str),
    #[error("the {0} kernel failed its self-test: its CRC is wrong")]
    Crc(Kernel),
}

impl Kernel {
    /// Checks every path of the ciphers and the CRC against known answers, in a few milliseconds.
    pub fn self_test(self) -> Result<(), SelfTestError> {
        let mut engine = Engine::new(self)?;
        for (name, suites, answer) in CIPHER_ANSWERS {
            let (keys, clear) = known_input(suites);
            let (keys, mut batches) = (keys.iter().map(Schedule::new).collect::<Vec<_>>(), clear.clone());
            batches.iter_mut().for_each(|batch| engine.encrypt(keyed(&keys, batch)));
            if digest(batches.iter().flatten().flatten().copied()) != answer {
                return Err(SelfTestError::Encryption(self, name));
            }
            batches.iter_mut().for_each(|batch| engine.decrypt(keyed(&keys, batch)));
            if batches != clear {
                return Err(SelfTestError::Decryption(self, name));
            }
        }
        let crc = Crc::new(self);
        if crc_digest(|frame| crc.of(frame)) != CRC_ANSWER {
            return Err(SelfTestError::Crc(self));
        }
        Ok(())
    }
}

type Packets = Vec<Vec<u8>>;

/// The lengths of each batch's packets.
fn shapes() -> [Vec<usize>; 7] {
    [
        // Nearly every lane idles.
        vec![100],
        // Full rows of whole chunks.
        vec![2 * CHUNK; LANES],
        // Full rows that end with every length of residual.
        (CHUNK + 1..=2 * CHUNK).collect(),
        // Unsorted and unequal, so that packets are cut across lanes.
        (0..LANES + 6).map(|packet| 1 + packet * 37 % 211).collect(),
        // Every stride of AES decryption, DES decryption over many lanes, and more chunks than the sort tells apart.
        vec![5, 1518, 511, 2100],
        // Enough for the bitsliced kernel, with every length of tail, and some that outlast it.
        (0..sliced::LANES).map(|packet| if packet % 50 == 7 { 150 } else { 97 + packet % 32 }).collect(),
        // More than one pass takes: empty packets, runts and single blocks.
        (0..MAX_TASKS + LANES).map(|packet| packet % 18).collect(),
    ]
}

fn known_input(suites: &[Suite]) -> (Vec<TrafficKey>, [Packets; 7]) {
    let mut noise = Noise::default();
    let keys = suites.iter().cycle().take(KEYS);
    let keys = keys.map(|&suite| TrafficKey::generate(suite, |bytes| noise.fill(bytes))).collect();
    (keys, shapes().map(|lens| lens.into_iter().map(|len| noise.bytes(len)).collect()))
}

fn keyed<'a, K>(keys: &'a [K], batch: &'a mut Packets) -> impl Iterator<Item = (&'a K, &'a mut [u8])> {
    keys.iter().cycle().zip(batch.iter_mut().map(Vec::as_mut_slice))
}

fn crc_digest(crc: impl Fn(&[u8]) -> [u8; 4]) -> u64 {
    let bytes = Noise::default().bytes(2 * LONGEST_CRC);
    digest((0..=LONGEST_CRC).flat_map(|len| crc(&bytes[len..][..len])))
}

/// FNV-1a, which shares nothing with what it judges.
fn digest(bytes: impl Iterator<Item = u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |sum, byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// A linear congruential generator. The answers depend on its exact output, so it is not a library's.
#[derive(Default)]
struct Noise(u64);

impl Noise {
    fn fill(&mut self, bytes: &mut [u8]) {
        for byte in bytes {
            self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            *byte = self.0.to_be_bytes()[0];
        }
    }

    fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.fill(&mut bytes);
        bytes
    }
}

#[cfg(test)]
mod tests {
    use ipsec_mb::{Operation, Peer};
    use sheath_modem::cipher::PacketCipher;

    use super::*;

    fn answers_by(mut encrypt: impl FnMut(&TrafficKey, &mut [u8])) -> [u64; 5] {
        CIPHER_ANSWERS.map(|(_, suites, _)| {
            let (keys, mut batches) = known_input(suites);
            let packets = batches.iter_mut().flat_map(|batch| keyed(&keys, batch));
            packets.filter(|(_, data)| !data.is_empty()).for_each(|(key, data)| encrypt(key, data));
            digest(batches.iter().flatten().flatten().copied())
        })
    }

    #[test]
    fn two_other_implementations_give_the_known_answers() {
        let (known, mut peer) = (CIPHER_ANSWERS.map(|(.., answer)| answer), Peer::default());
        assert_eq!(answers_by(|key, data| PacketCipher::new(key).encrypt(data)), known);
        let operation = Operation { encrypt: true, with_crc: false };
        let by_peer = answers_by(|key, data| {
            let key = peer.expand(key);
            peer.run(operation, [(&key, data)].into_iter());
        });
        assert_eq!(by_peer, known);
    }

    #[test]
    fn the_plain_crc_gives_the_known_answer() {
        assert_eq!(crc_digest(sheath_wire::checksum::crc), CRC_ANSWER);
    }

    #[test]
    fn every_kernel_passes_or_is_unsupported() {
        for kernel in [Kernel::Avx512, Kernel::Avx2, Kernel::Portable] {
            assert_eq!(kernel.self_test(), kernel.check().map(drop).map_err(Into::into));
        }
    }
}
