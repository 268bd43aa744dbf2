/* What is known of the frame in hand. */
#pragma once

#include "walk.h"

#define SECOND 1000000000ULL

struct frame {
	struct walk walk;
	__u64 now;
	__u64 source, destination; /* hashes of address and port */
	__u32 length, side, alive;
};

static __always_inline struct peer *peer_at(const struct settings *s, const __u32 address[4])
{
	struct peer_key key = { 128, { address[0], address[1], address[2], address[3] } };

	return s->has_peers ? bpf_map_lookup_elem(&peers, &key) : 0;
}
