//! Other libraries' ciphers, of which the benchmark takes the fastest.

use std::sync::LazyLock;
use std::time::Instant;

use ipsec_mb::{Operation, Peer};
use openssl::cipher::Cipher;
use openssl::cipher_ctx::CipherCtx;
use openssl::error::ErrorStack;
use openssl::provider::Provider;
use sheath_bench::{Sizes, Workload};
use sheath_wire::mac::CLEAR_PREFIX;
use sheath_wire::{Suite, TrafficKey};

const DES_BLOCK: usize = 8;

/// Ciphers a workload's current batch.
pub(crate) type Run = Box<dyn FnMut(&mut Workload)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Library {
    /// On the path that it picks itself.
    IpsecMb,
    IpsecMbAvx2,
    /// DES only.
    OpenSsl,
}

impl Library {
    /// This one or OpenSSL, whichever is faster. Without AVX-512, intel-ipsec-mb's DES is very slow.
    pub(crate) fn or_faster_at_des(self) -> Self {
        static LEGACY: LazyLock<Option<Provider>> =
            LazyLock::new(|| Provider::try_load(None, "legacy", true).ok());
        if LEGACY.is_none() {
            return self;
        }
        let mut load = Workload::new(Suite::Des56, Sizes::Fixed(256));
        let mut time = |library: Self| {
            let mut run = library.prepare(&load, Operation { encrypt: true, with_crc: false });
            let once = |_| {
                let start = Instant::now();
                run(&mut load);
                start.elapsed()
            };
            (0..2).map(once).min()
        };
        if time(Self::OpenSsl) < time(self) { Self::OpenSsl } else { self }
    }

    pub(crate) fn prepare(self, load: &Workload, operation: Operation) -> Run {
        let mut peer = match self {
            Self::IpsecMb => Peer::default(),
            Self::IpsecMbAvx2 => Peer::avx2(),
            Self::OpenSsl => return with_openssl(load, operation.encrypt),
        };
        let keys: Vec<_> = load.keys.iter().map(|key| peer.expand(key)).collect();
        let skip = if operation.with_crc { 0 } else { CLEAR_PREFIX };
        Box::new(move |load| {
            peer.run(operation, load.frames().map(|(key, pdu)| (&keys[key], &mut pdu[skip..])))
        })
    }
}

fn with_openssl(load: &Workload, encrypts: bool) -> Run {
    let mut keys: Vec<_> = load.keys.iter().map(|key| Des::new(key).expect("OpenSSL has DES")).collect();
    let mut output = [0; 4096];
    Box::new(move |load| {
        for (key, pdu) in load.frames() {
            keys[key]
                .run(encrypts, &mut pdu[CLEAR_PREFIX..], &mut output)
                .expect("OpenSSL takes whole blocks");
        }
    })
}

/// A key that OpenSSL has expanded once for each direction.
struct Des {
    iv: Vec<u8>,
    forward: CipherCtx,
    backward: CipherCtx,
}

impl Des {
    fn new(key: &TrafficKey) -> Result<Self, ErrorStack> {
        let (mut forward, mut backward) = (CipherCtx::new()?, CipherCtx::new()?);
        forward.encrypt_init(Some(Cipher::des_cbc()), Some(key.key()), None)?;
        backward.decrypt_init(Some(Cipher::des_cbc()), Some(key.key()), None)?;
        forward.set_padding(false);
        backward.set_padding(false);
        Ok(Self { iv: key.iv().into(), forward, backward })
    }

    fn run(&mut self, encrypts: bool, data: &mut [u8], output: &mut [u8]) -> Result<(), ErrorStack> {
        let (blocks, residual) = data.split_at_mut(data.len() / DES_BLOCK * DES_BLOCK);
        if encrypts {
            self.forward.encrypt_init(None, None, Some(&self.iv))?;
            self.forward.cipher_update(blocks, Some(output))?;
        } else {
            self.forward.encrypt_init(None, None, blocks.rchunks(DES_BLOCK).next().or(Some(&self.iv)))?;
            self.backward.decrypt_init(None, None, Some(&self.iv))?;
            self.backward.cipher_update(blocks, Some(output))?;
        }
        blocks.copy_from_slice(&output[..blocks.len()]);
        // In CBC, a block of zeros comes out as the residual's pad.
        self.forward.cipher_update(&[0; DES_BLOCK], Some(output))?;
        residual.iter_mut().zip(output).for_each(|(byte, pad)| *byte ^= *pad);
        Ok(())
    }
}
