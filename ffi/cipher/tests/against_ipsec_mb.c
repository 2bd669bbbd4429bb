/* Uses the installed library as a C program would, and compares it with intel-ipsec-mb. */
#include <intel-ipsec-mb.h>
#include <sheath_cipher.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(holds) ((holds) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #holds), exit(1)))

enum { LONGEST = 2000, MOST = 600 };

struct suite {
    uint16_t number;
    size_t key_len, iv_len;
};

static const struct suite SUITES[] = {
    {SHEATH_DES56, 8, 8}, {SHEATH_DES40, 8, 8}, {SHEATH_AES128, 16, 16}, {SHEATH_AES256, 32, 16}};

static uint8_t clear[MOST][LONGEST + 1], ours[MOST][LONGEST + 1], theirs[MOST][LONGEST + 1];

static void fill(uint8_t *bytes, size_t len) {
    while (len--) *bytes++ = (uint8_t)rand();
}

static void encrypt_by_peer(IMB_MGR *manager, struct suite suite, uint8_t *key, const uint8_t *iv, uint8_t *data, size_t len) {
    _Alignas(64) uint64_t forward[30], backward[30];
    if (suite.number == SHEATH_DES40) key[0] = key[1] = 0, key[2] &= 0x3f;
    if (suite.key_len == 8) IMB_DES_KEYSCHED(manager, forward, key);
    if (suite.key_len == 16) IMB_AES_KEYEXP_128(manager, key, forward, backward);
    if (suite.key_len == 32) IMB_AES_KEYEXP_256(manager, key, forward, backward);
    IMB_JOB *job = IMB_GET_NEXT_JOB(manager);
    *job = (IMB_JOB){.cipher_direction = IMB_DIR_ENCRYPT, .chain_order = IMB_ORDER_CIPHER_HASH, .hash_alg = IMB_AUTH_NULL};
    job->cipher_mode = suite.key_len == 8 ? IMB_CIPHER_DOCSIS_DES : IMB_CIPHER_DOCSIS_SEC_BPI;
    job->enc_keys = forward, job->dec_keys = backward, job->key_len_in_bytes = suite.key_len;
    job->iv = iv, job->iv_len_in_bytes = suite.iv_len;
    job->src = job->dst = data, job->msg_len_to_cipher_in_bytes = len;
    job = IMB_SUBMIT_JOB(manager);
    if (!job) job = IMB_FLUSH_JOB(manager);
    CHECK(job && job->status == IMB_STATUS_COMPLETED);
}

/* The packets take the first `kinds` suites in turn. Each row has a byte to spare, which must not change. */
static void compare(IMB_MGR *manager, struct sheath_engine *engine, size_t count, size_t kinds, size_t longest) {
    struct sheath_packet packets[MOST];
    fill(clear[0], sizeof clear);
    memcpy(ours, clear, sizeof clear);
    memcpy(theirs, clear, sizeof clear);
    for (size_t at = 0; at < count; at++) {
        const struct suite suite = SUITES[at % kinds];
        uint8_t key[32], iv[16];
        fill(key, sizeof key);
        fill(iv, sizeof iv);
        const size_t len = 1 + (size_t)rand() % longest;
        packets[at] = (struct sheath_packet){sheath_key_new(suite.number, key, suite.key_len, iv, suite.iv_len), ours[at], len};
        CHECK(packets[at].key);
        encrypt_by_peer(manager, suite, key, iv, theirs[at], len);
    }
    CHECK(sheath_encrypt(engine, packets, count) == 0 && memcmp(ours, theirs, sizeof ours) == 0);
    CHECK(sheath_decrypt(engine, packets, count) == 0 && memcmp(ours, clear, sizeof ours) == 0);
    for (size_t at = 0; at < count; at++) sheath_key_free((struct sheath_key *)packets[at].key);
}

static void refuse_mistakes(struct sheath_engine *engine) {
    const uint8_t bytes[32] = {1};
    CHECK(!sheath_key_new(0x0500, bytes, 8, bytes, 8));
    CHECK(!sheath_key_new(SHEATH_DES56, bytes, 7, bytes, 8) && !sheath_key_new(SHEATH_AES128, bytes, 16, bytes, 8));
    CHECK(!sheath_key_new(SHEATH_DES56, NULL, 8, bytes, 8) && !sheath_key_new(SHEATH_DES56, bytes, 8, NULL, 8));
    CHECK(!sheath_key_new(SHEATH_DES56, bytes, SIZE_MAX, bytes, 8));

    struct sheath_key *key = sheath_key_new(SHEATH_DES56, bytes, 8, bytes, 8);
    uint8_t data[32] = {1};
    const struct sheath_packet good = {key, data, 16}, empty = {key, NULL, 0};
    const struct sheath_packet bad[] = {{NULL, data + 16, 16}, {key, NULL, 16}, {key, data + 16, SIZE_MAX}};
    for (size_t at = 0; at < sizeof bad / sizeof *bad; at++) {
        const struct sheath_packet batch[] = {good, bad[at]};
        CHECK(sheath_encrypt(engine, batch, 2) == SHEATH_BAD_ARGUMENT && memcmp(data, bytes, sizeof data) == 0);
        CHECK(sheath_decrypt(engine, batch, 2) == SHEATH_BAD_ARGUMENT && memcmp(data, bytes, sizeof data) == 0);
    }
    CHECK(sheath_encrypt(NULL, &good, 1) == SHEATH_BAD_ARGUMENT && sheath_encrypt(engine, NULL, 1) == SHEATH_BAD_ARGUMENT);
    CHECK(sheath_encrypt(engine, &good, SIZE_MAX) == SHEATH_BAD_ARGUMENT);
    CHECK(sheath_encrypt(engine, NULL, 0) == 0 && sheath_encrypt(engine, &empty, 1) == 0);
    sheath_key_free(key);
    sheath_key_free(NULL);
    sheath_engine_free(NULL);
}

int main(void) {
    IMB_MGR *manager = alloc_mb_mgr(0);
    struct sheath_engine *engine = sheath_engine_new();
    CHECK(manager && engine);
    init_mb_mgr_auto(manager, NULL);
    srand(1);
    compare(manager, engine, 1, 1, LONGEST);
    compare(manager, engine, 32, 4, LONGEST);
    compare(manager, engine, 256, 2, LONGEST);
    compare(manager, engine, MOST, 4, 100);
    refuse_mistakes(engine);
    sheath_engine_free(engine);
    free_mb_mgr(manager);
    puts("libsheath_cipher equals intel-ipsec-mb");
    return 0;
}
