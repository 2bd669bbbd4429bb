//! The modem's packet cipher. It shares no code with the dataplane's kernels, so each checks the other.

use aes::cipher::block_padding::NoPadding;
use aes::cipher::{
    Block, BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit,
};
use sheath_wire::{Suite, TrafficKey};

/// A TEK and its IV, ready for use.
pub struct PacketCipher(Box<dyn Mode + Send>);

impl PacketCipher {
    pub fn new(key: &TrafficKey) -> Self {
        Self(match key.suite() {
            Suite::Des56 | Suite::Des40 => Box::new(Keyed::<des::Des>::new(key)),
            Suite::Aes128 => Box::new(Keyed::<aes::Aes128>::new(key)),
            Suite::Aes256 => Box::new(Keyed::<aes::Aes256>::new(key)),
        })
    }

    pub fn encrypt(&self, data: &mut [u8]) {
        self.0.encrypt_blocks(data);
        self.0.mask_residual(data);
    }

    pub fn decrypt(&self, data: &mut [u8]) {
        self.0.mask_residual(data);
        self.0.decrypt_blocks(data);
    }
}

trait Mode {
    fn encrypt_blocks(&self, data: &mut [u8]);
    fn decrypt_blocks(&self, data: &mut [u8]);
    /// XORs what follows the whole blocks, which must be ciphertext, with its pad.
    fn mask_residual(&self, data: &mut [u8]);
}

struct Keyed<C: BlockCipherEncrypt> {
    cipher: C,
    iv: Block<C>,
}

impl<C: KeyInit + BlockCipherEncrypt> Keyed<C> {
    fn new(key: &TrafficKey) -> Self {
        let cipher = C::new_from_slice(key.key()).expect("a traffic key has its suite's length");
        Self { cipher, iv: Block::<C>::from_fn(|byte| key.iv()[byte]) }
    }

    fn whole_len(&self, data: &[u8]) -> usize {
        data.len() - data.len() % self.iv.len()
    }
}

impl<C: KeyInit + BlockCipherEncrypt + BlockCipherDecrypt> Mode for Keyed<C> {
    fn encrypt_blocks(&self, data: &mut [u8]) {
        let len = self.whole_len(data);
        let mode = cbc::Encryptor::inner_iv_init(&self.cipher, &self.iv);
        mode.encrypt_padded::<NoPadding>(&mut data[..len], len).expect("whole blocks need no padding");
    }

    fn decrypt_blocks(&self, data: &mut [u8]) {
        let len = self.whole_len(data);
        let mode = cbc::Decryptor::inner_iv_init(&self.cipher, &self.iv);
        mode.decrypt_padded::<NoPadding>(&mut data[..len]).expect("whole blocks need no padding");
    }

    fn mask_residual(&self, data: &mut [u8]) {
        let (whole, residual) = data.split_at_mut(self.whole_len(data));
        let mut pad = self.iv.clone();
        if let Some(last) = whole.rchunks(pad.len()).next() {
            pad.copy_from_slice(last);
        }
        self.cipher.encrypt_block(&mut pad);
        residual.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
    }
}
