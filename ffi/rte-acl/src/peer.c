/* An IPv4 five-tuple classifier that reads its fields from the packet, starting at the protocol byte. */
#define ALLOW_EXPERIMENTAL_API
#include <rte_config.h>

#include <rte_acl.h>
#include <rte_vect.h>

enum { FIELDS = 5 };

struct rule {
    uint32_t source, source_len, destination, destination_len, protocol, protocol_mask, first_port, last_port;
};

RTE_ACL_RULE_DEF(five_tuple, FIELDS);

/* Results are the place of the first rule that matches, from 1, or else 0. */
struct rte_acl_ctx *acl_new(const char *name, const struct rule *rules, uint32_t count) {
    const struct rte_acl_param sizes = {name, SOCKET_ID_ANY, RTE_ACL_RULE_SZ(FIELDS), count};
    const struct rte_acl_config layout = {
        .num_categories = 1,
        .num_fields = FIELDS,
        .defs = {{RTE_ACL_FIELD_TYPE_BITMASK, 1, 0, 0, 0},
                 {RTE_ACL_FIELD_TYPE_MASK, 4, 1, 1, 3},
                 {RTE_ACL_FIELD_TYPE_MASK, 4, 2, 2, 7},
                 {RTE_ACL_FIELD_TYPE_RANGE, 2, 3, 3, 11},
                 {RTE_ACL_FIELD_TYPE_RANGE, 2, 4, 3, 13}},
    };
    /* Without this, DPDK refuses its 512-bit method. */
    rte_vect_set_max_simd_bitwidth(RTE_VECT_SIMD_512);
    struct rte_acl_ctx *context = rte_acl_create(&sizes);
    int failed = !context;
    for (uint32_t place = 0; place < count && !failed; place++) {
        const struct rule *from = &rules[place];
        const struct five_tuple rule = {
            .data = {.category_mask = 1, .priority = count - place, .userdata = place + 1},
            .field = {{.value.u8 = from->protocol, .mask_range.u8 = from->protocol_mask},
                      {.value.u32 = from->source, .mask_range.u32 = from->source_len},
                      {.value.u32 = from->destination, .mask_range.u32 = from->destination_len},
                      {.value.u16 = 0, .mask_range.u16 = UINT16_MAX},
                      {.value.u16 = from->first_port, .mask_range.u16 = from->last_port}},
        };
        failed = rte_acl_add_rules(context, (const struct rte_acl_rule *)&rule, 1);
    }
    if (!failed && rte_acl_build(context, &layout) == 0) return context;
    rte_acl_free(context);
    return NULL;
}
