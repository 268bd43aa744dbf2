/*
 * Counts the frames that the XDP program forwarded and that the kernel then failed to send.
 *
 * A redirect is carried out after the program has returned, so only these tracepoints tell of its failure.
 * They fire for every device of the machine. src/redirects.rs has the same definitions.
 */
#include <linux/bpf.h>
#include <linux/errno.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

enum side { ACCESS, CORE, SIDES };
enum loss { TOO_BIG, PORT_DOWN, NO_QUEUE, UNSUPPORTED, TRANSMIT_FULL, OTHER, LOSSES };

/* The fields that we read. The loader finds their places in the running kernel. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct ns_common { unsigned int inum; };
struct net { struct ns_common ns; };
typedef struct { struct net *net; } possible_net_t;
struct net_device { int ifindex; possible_net_t nd_net; };
#pragma clang attribute pop

/* Set by the loader. An index means nothing without its namespace. */
const volatile __u32 namespace_inode = 0, access_index = 0, core_index = 0;

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, __u32);
	__type(value, __u64);
	__uint(max_entries, SIDES * LOSSES);
} losses SEC(".maps");

/* SIDES if the device is not one of our ports. */
static __always_inline enum side side_of(__u64 pointer)
{
	const struct net_device *device = (void *)pointer;
	__u32 index = BPF_CORE_READ(device, ifindex);

	if (BPF_CORE_READ(device, nd_net.net, ns.inum) != namespace_inode)
		return SIDES;
	return index == access_index ? ACCESS : index == core_index ? CORE : SIDES;
}

static __always_inline enum loss loss_of(int error)
{
	switch (-error) {
	case EMSGSIZE: case EOVERFLOW:
		return TOO_BIG;
	case ENETDOWN:
		return PORT_DOWN;
	case ENXIO:
		return NO_QUEUE;
	case EOPNOTSUPP:
		return UNSUPPORTED;
	case 0:
		return TRANSMIT_FULL;
	}
	return OTHER;
}

static __always_inline int count(enum side came_in, enum loss loss, __u32 frames)
{
	__u32 index = came_in * LOSSES + loss;
	__u64 *total = came_in < SIDES ? bpf_map_lookup_elem(&losses, &index) : 0;

	if (total)
		*total += frames;
	return 0;
}

/* The kernel refused a frame before the driver saw it: (from, program, target, error, map type, ...). */
SEC("raw_tp/xdp_redirect_err")
int xdp_redirect_err(struct bpf_raw_tracepoint_args *event)
{
	int error = event->args[3];

	/* A socket counts for itself the frames that it has no room for. */
	if ((__u32)event->args[4] == BPF_MAP_TYPE_XSKMAP && (error == -ENOBUFS || error == -ENOMEM || error == -ENOSPC))
		return 0;
	return count(side_of(event->args[0]), loss_of(error), 1);
}

/* A driver was handed a batch: (from, to, sent, dropped, error). */
SEC("raw_tp/xdp_devmap_xmit")
int xdp_devmap_xmit(struct bpf_raw_tracepoint_args *event)
{
	__u32 dropped = event->args[3];

	return dropped ? count(side_of(event->args[0]), loss_of(event->args[4]), dropped) : 0;
}

/* Generic XDP reports a stopped transmit queue as a failed XDP_TX: (to, program, action). */
SEC("raw_tp/xdp_exception")
int xdp_exception(struct bpf_raw_tracepoint_args *event)
{
	if ((__u32)event->args[2] != XDP_TX)
		return 0;
	enum side to = side_of(event->args[0]);

	return to < SIDES ? count(to == ACCESS ? CORE : ACCESS, TRANSMIT_FULL, 1) : 0;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
