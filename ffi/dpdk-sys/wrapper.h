#include <rte_config.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_malloc.h>
#include <rte_mbuf.h>
#include <rte_ring.h>
#include <sys/mman.h>

/* rte_errno is a macro over a thread-local variable, which bindgen cannot reach. */
static inline int rte_errno_value(void) { return rte_errno; }
