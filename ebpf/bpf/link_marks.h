/* Sets the priority of VLAN tags and the traffic class of MPLS labels, as classifier/src/wire/link_mark.rs does. */
#pragma once

#include "walk.h"

/* Each mark has four bits for tags above four for labels. The highest of the four says to write the rest. */
#define MARK_IS_SET 8
#define MEDIA_MARK CLASSES

struct link_marks {
	__u8 mark[8]; /* by class, and then for media */
};

MAP(link_marks, ARRAY, __u32, struct link_marks, 1, BPF_F_MMAPABLE);

/* Marks the tag or label at `at`, and gives the EtherType of what follows it, or 0 if that is not to be marked. */
__noinline int mark_link_header(struct xdp_md *ctx, __u32 at, __u32 ether_type, __u32 mark)
{
	__u8 h[4] = {}, tags = mark >> 4, labels = mark;

	if (bpf_xdp_load_bytes(ctx, at, h, sizeof(h)))
		return 0;
	switch (ether_type) {
	case ETH_VLAN: case ETH_QINQ: case ETH_OLD_QINQ:
		if (tags & MARK_IS_SET)
			h[0] = (h[0] & 0x1f) | (tags & 7) << 5;
		ether_type = be16(h + 2);
		break;
	case ETH_MPLS: case ETH_MPLS_MULTICAST:
		if (labels & MARK_IS_SET)
			h[2] = (h[2] & 0xf1) | (labels & 7) << 1;
		if (h[2] & 1)
			ether_type = 0;
		break;
	default:
		return 0;
	}
	bpf_xdp_store_bytes(ctx, at, h, sizeof(h));
	return ether_type;
}

/* `which` is a class, or MEDIA_MARK. */
__noinline int mark_link(struct xdp_md *ctx, __u32 which)
{
	struct link_marks *marks = value_of(&link_marks);
	__u32 mark = marks ? marks->mark[which & 7] : 0, ether_type;
	__u8 h[2] = {};

	if (!mark || bpf_xdp_load_bytes(ctx, 12, h, sizeof(h)))
		return 0;
	ether_type = be16(h);
	for (int i = 0; ether_type && i < LINK_HEADERS; i++)
		ether_type = mark_link_header(ctx, 14 + 4 * i, ether_type, mark);
	return 0;
}
