#include <rte_config.h>

#include <rte_cycles.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_lcore.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_ring.h>
#include <stddef.h>
#include <sys/mman.h>

/* The fields of rte_mbuf that Rust uses. From DPDK 24.07 they lie in anonymous unions, which bindgen names by their
 * order, so this gives them names that hold in every release. */
struct rte_mbuf_head {
    void *buf_addr;
    uint8_t unused0[8];
    uint16_t data_off;
    uint8_t unused1[2];
    uint16_t nb_segs;
    uint8_t unused2[14];
    uint32_t pkt_len;
    uint16_t data_len;
    uint8_t unused3[12];
    uint16_t buf_len;
};

#define SAME_FIELD(name) \
    _Static_assert(offsetof(struct rte_mbuf_head, name) == offsetof(struct rte_mbuf, name) && \
                       sizeof(((struct rte_mbuf_head *)0)->name) == sizeof(((struct rte_mbuf *)0)->name), \
                   "this DPDK has moved or resized rte_mbuf." #name)
SAME_FIELD(buf_addr);
SAME_FIELD(data_off);
SAME_FIELD(nb_segs);
SAME_FIELD(pkt_len);
SAME_FIELD(data_len);
SAME_FIELD(buf_len);

/* rte_errno is a macro over a thread-local variable, which bindgen cannot reach. */
static inline int rte_errno_value(void) { return rte_errno; }

/* Sends one VLAN, or else one L2TPv3 session, to a receive queue. Returns whether the device agreed. */
static inline bool rte_flow_steer(uint16_t port, uint16_t vlan, uint32_t session, uint16_t queue) {
    const struct rte_flow_item_vlan tag = {.tci = rte_cpu_to_be_16(vlan)}, tag_mask = {.tci = RTE_BE16(0x0fff)};
    const struct rte_flow_item_l2tpv3oip id = {rte_cpu_to_be_32(session)}, id_mask = {UINT32_MAX};
    const struct rte_flow_item by_vlan[] = {
        {RTE_FLOW_ITEM_TYPE_ETH}, {RTE_FLOW_ITEM_TYPE_VLAN, &tag, NULL, &tag_mask}, {RTE_FLOW_ITEM_TYPE_END}};
    const struct rte_flow_item by_session[] = {{RTE_FLOW_ITEM_TYPE_ETH},
                                               {RTE_FLOW_ITEM_TYPE_IPV4},
                                               {RTE_FLOW_ITEM_TYPE_L2TPV3OIP, &id, NULL, &id_mask},
                                               {RTE_FLOW_ITEM_TYPE_END}};
    const struct rte_flow_action_queue to = {queue};
    const struct rte_flow_action actions[] = {{RTE_FLOW_ACTION_TYPE_QUEUE, &to}, {RTE_FLOW_ACTION_TYPE_END}};
    const struct rte_flow_attr ingress = {.ingress = 1};
    struct rte_flow_error error;
    return rte_flow_create(port, &ingress, vlan ? by_vlan : by_session, actions, &error) != NULL;
}

/* bindgen cannot evaluate the macros behind these. */
static const uint64_t ETH_VLAN_FILTER_OFFLOAD = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
static const uint32_t ETH_REPORTS_REMOVAL = RTE_ETH_DEV_INTR_RMV;

/* -1 while the link is down, and 0 if its speed is unknown. A driver with no notion of a link is taken to be up. */
static inline int64_t rte_eth_link_mbps(uint16_t port) {
    struct rte_eth_link link;
    const int status = rte_eth_link_get_nowait(port, &link);
    if (status != 0 || link.link_status != RTE_ETH_LINK_UP)
        return status == -ENOTSUP ? 0 : -1;
    return link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
}
