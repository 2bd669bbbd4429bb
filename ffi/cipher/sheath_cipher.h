/* DES and AES in the mode of DOCSIS privacy, on batches of packets that each have their own key. */
#ifndef SHEATH_CIPHER_H
#define SHEATH_CIPHER_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* BPKM's numbers. */
#define SHEATH_DES56 0x0100
#define SHEATH_DES40 0x0200
#define SHEATH_AES128 0x0300
#define SHEATH_AES256 0x0400

/* A pointer is null, or a length is impossible. No packet has been changed. */
#define SHEATH_BAD_ARGUMENT (-1)
/* A fault in the library. Some packets may have been ciphered and others not, so drop them all. */
#define SHEATH_FAULT (-2)

struct sheath_key;
struct sheath_engine;

/* `data` is the part that is ciphered: in a data PDU, all that follows the two MAC addresses. */
struct sheath_packet {
    const struct sheath_key *key;
    uint8_t *data;
    size_t len;
};

/* Returns NULL if a pointer is null, the suite is unknown, or a length does not suit it. Threads may share a key. */
struct sheath_key *sheath_key_new(uint16_t suite, const uint8_t *key, size_t key_len, const uint8_t *iv, size_t iv_len);
/* Wipes and frees a key. NULL is ignored. */
void sheath_key_free(struct sheath_key *key);

/* Chooses the fastest kernel for this processor. Returns NULL if that fails its self-test. One thread at a time may use it. */
struct sheath_engine *sheath_engine_new(void);
/* NULL is ignored. */
void sheath_engine_free(struct sheath_engine *engine);

/* These cipher in place, allocate nothing, and return 0 on success. Packets must not overlap. */
int sheath_encrypt(struct sheath_engine *engine, const struct sheath_packet *packets, size_t count);
int sheath_decrypt(struct sheath_engine *engine, const struct sheath_packet *packets, size_t count);

#ifdef __cplusplus
}
#endif

#endif
