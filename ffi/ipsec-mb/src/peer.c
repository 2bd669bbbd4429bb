/* Runs batches through intel-ipsec-mb's job interface: submit each, collect what completes, then flush. */
#include <intel-ipsec-mb.h>
#include <string.h>

enum { CLEAR_PREFIX = 12, CRC_LEN = 4 };

struct key {
    _Alignas(64) uint8_t encrypt[240];
    uint8_t decrypt[240];
    uint8_t iv[16];
    uint64_t len;
};

struct packet {
    const struct key *key;
    uint8_t *data;
    uint64_t len;
    uint8_t crc[8];
};

IMB_MGR *peer_new(const char **path, int avx2) {
    static const char *const names[] = {"none", "no-aesni", "sse", "avx", "avx2", "avx512"};
    IMB_ARCH arch = IMB_ARCH_NONE;
    IMB_MGR *manager = alloc_mb_mgr(0);
    if (manager && avx2) {
        init_mb_mgr_avx2(manager);
        arch = imb_get_errno(manager) ? IMB_ARCH_NONE : IMB_ARCH_AVX2;
    } else if (manager) {
        init_mb_mgr_auto(manager, &arch);
    }
    *path = arch <= IMB_ARCH_AVX512 ? names[arch] : "unknown";
    return manager;
}

void peer_key(IMB_MGR *manager, struct key *out, const uint8_t *key) {
    if (out->len == 8) {
        IMB_DES_KEYSCHED(manager, (uint64_t *)out->encrypt, key);
        memcpy(out->decrypt, out->encrypt, sizeof out->decrypt);
    } else if (out->len == 16) {
        IMB_AES_KEYEXP_128(manager, key, out->encrypt, out->decrypt);
    } else {
        IMB_AES_KEYEXP_256(manager, key, out->encrypt, out->decrypt);
    }
}

/* Returns how many jobs completed. With `with_crc`, each packet is a PDU that ends in room for its CRC. */
size_t peer_run(IMB_MGR *manager, struct packet *packets, size_t count, int encrypt, int with_crc) {
    size_t completed = 0;
    IMB_JOB *job;
    for (struct packet *packet = packets; packet < packets + count; packet++) {
        const uint64_t skip = with_crc ? CLEAR_PREFIX : 0;
        const int is_des = packet->key->len == 8;
        job = IMB_GET_NEXT_JOB(manager);
        job->cipher_mode = is_des ? IMB_CIPHER_DOCSIS_DES : IMB_CIPHER_DOCSIS_SEC_BPI;
        job->cipher_direction = encrypt ? IMB_DIR_ENCRYPT : IMB_DIR_DECRYPT;
        job->chain_order = encrypt == with_crc ? IMB_ORDER_HASH_CIPHER : IMB_ORDER_CIPHER_HASH;
        job->enc_keys = packet->key->encrypt;
        job->dec_keys = packet->key->decrypt;
        job->key_len_in_bytes = packet->key->len;
        job->iv = packet->key->iv;
        job->iv_len_in_bytes = is_des ? 8 : 16;
        job->src = packet->data;
        job->dst = packet->data + skip;
        job->cipher_start_src_offset_in_bytes = skip;
        job->msg_len_to_cipher_in_bytes = packet->len - skip;
        job->hash_alg = with_crc ? IMB_AUTH_DOCSIS_CRC32 : IMB_AUTH_NULL;
        if (with_crc) {
            job->hash_start_src_offset_in_bytes = 0;
            job->msg_len_to_hash_in_bytes = packet->len - CRC_LEN;
            job->auth_tag_output = packet->crc;
            job->auth_tag_output_len_in_bytes = CRC_LEN;
        }
        for (job = IMB_SUBMIT_JOB_NOCHECK(manager); job; job = IMB_GET_COMPLETED_JOB(manager))
            completed += job->status == IMB_STATUS_COMPLETED;
    }
    while ((job = IMB_FLUSH_JOB(manager))) completed += job->status == IMB_STATUS_COMPLETED;
    return completed;
}
