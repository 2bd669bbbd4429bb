//! The plain twin of the vector kernels: one packet at a time, with the RustCrypto ciphers.

use aes::cipher::array::Array;
use aes::cipher::{
    Block, BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, InnerIvInit, KeyInit,
};
use sheath_wire::Suite;

use super::{Direction, Schedule};

pub(super) fn run(direction: Direction, key: &Schedule, data: &mut [u8]) {
    match key.suite {
        Suite::Des56 | Suite::Des40 => run_with::<des::Des>(direction, key, data),
        Suite::Aes128 => run_with::<aes::Aes128>(direction, key, data),
        Suite::Aes256 => run_with::<aes::Aes256>(direction, key, data),
    }
}

fn run_with<C>(direction: Direction, key: &Schedule, data: &mut [u8])
where
    C: KeyInit + BlockCipherEncrypt + BlockCipherDecrypt,
{
    let cipher = C::new_from_slice(key.key()).expect("the suite chose the cipher and the key's length");
    let iv = Block::<C>::from_fn(|byte| key.iv[byte]);
    let (blocks, residual) = Array::slice_as_chunks_mut(data);
    if direction == Direction::Encrypt {
        cbc::Encryptor::inner_iv_init(&cipher, &iv).encrypt_blocks(blocks);
    }
    if !residual.is_empty() {
        let mut pad = blocks.last().unwrap_or(&iv).clone();
        cipher.encrypt_block(&mut pad);
        residual.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
    }
    if direction == Direction::Decrypt {
        cbc::Decryptor::inner_iv_init(&cipher, &iv).decrypt_blocks(blocks);
    }
}
