/* What is known of the frame in hand, and of who sent it. */
#pragma once

#include "walk.h"

#define SECOND 1000000000ULL
#define SENDERS_IN_A_TUNNEL 64

struct frame {
	struct walk walk;
	__u64 now;
	__u64 source, destination; /* hashes of address and port */
	__u64 sender;              /* a hash; it and `weight` are 0 until `find_sender` */
	__u32 weight;
	__u32 length, side, queue, alive;
	__u32 novelty;
	__u64 call; /* of a new request: a hash of its Call-ID */
	__u64 association; /* of SIP in ESP: a hash of its SPI, addresses and ports; else 0 */
};

static __always_inline __u32 tick_of(const struct frame *f)
{
	return f->now >> TICK_SHIFT;
}

static __always_inline void count(const struct frame *f, enum counter counter)
{
	__u32 index = f->side * COUNTERS + counter;
	__u64 *frames = bpf_map_lookup_elem(&counters, &index);

	if (frames)
		*frames += 1;
}

static __always_inline void *network_at(void *map, const __u32 address[4])
{
	struct peer_key key = { 128, { address[0], address[1], address[2], address[3] } };

	return bpf_map_lookup_elem(map, &key);
}

static __always_inline struct peer *peer_at(const struct settings *s, const __u32 address[4])
{
	return s->has_peers ? network_at(&peers, address) : 0;
}

static __always_inline bool is_trusted(const struct shedding *shed, const struct frame *f)
{
	return shed->has_trusted && network_at(&trusted, f->walk.source);
}

/*
 * Senders are those of classifier/src/fair/. Anyone can make a tunnel and write any address in it, so unless its
 * far end has a weight, the hosts inside share a few senders.
 */
__noinline int find_sender(struct frame *f)
{
	struct settings *s = value_of(&settings);

	if (!f || !s || f->weight)
		return 0;
	struct peer *far_end = f->walk.depth > 1 ? peer_at(s, f->walk.tunnel_source) : 0;

	if (f->walk.depth > 1 && (!far_end || far_end->weight == 1)) {
		__u64 host = hash_sender(s->hash_key, f->walk.source, s->ipv6_prefix) % SENDERS_IN_A_TUNNEL;

		f->weight = 1;
		f->sender = spread(mix(hash_sender(s->hash_key, f->walk.tunnel_source, s->ipv6_prefix), host));
		return 0;
	}
	struct peer *peer = peer_at(s, f->walk.source);

	f->weight = peer ? peer->weight : 1;
	f->sender = hash_sender(s->hash_key, f->walk.source, peer ? 128 : s->ipv6_prefix);
	return 0;
}

/* Whether the source has shown that its address is real. */
__noinline int is_known(const struct frame *f)
{
	struct settings *s = value_of(&settings);
	struct known *table = value_of(&known);

	if (!f || !s || !table)
		return false;
	__u64 hash = hash_sender((__u64)table->key[1] << 32 | table->key[0], f->walk.source, s->ipv6_prefix);
	__u32 tag = hash >> 40 | 1;

	for (int choice = 0; choice < 2; choice++, hash >>= KNOWN_BUCKET_BITS)
		for (int way = 0; way < KNOWN_WAYS; way++)
			if (table->sender[hash % (1 << KNOWN_BUCKET_BITS)][way] >> 8 == tag)
				return true;
	return false;
}
