/* How much each sender has sent, and how busy the link and the servers are. */
#pragma once

#include "frame.h"

/* Meters start afresh every 2^24 ns, about 17 ms. */
#define WINDOW_SHIFT 24
#define SHARE_FRAMES 64   /* of signalling in a window: 3,800 a second */
#define SHARE_BYTES 32768 /* of the link in a window: 15 Mbit/s */
#define FIRST_RING_SHARES 4 /* the most that weight buys of the first ring, which holds 16 */

#define LINK_BURST (SECOND / 100)
#define ETHERNET_OVERHEAD 24 /* preamble, frame check sequence and gap */

/* A sender has a share of each. */
enum account { EMERGENCIES, LATER_MESSAGES, NEW_REQUESTS, SEGMENTS, LINK_BYTES };

enum usage { SLIGHT, WITHIN_SHARE, PAST_SHARE };

/*
 * Takes `cost` ns of a resource that is busy until `*until`. Ordinary use is refused past `burst`; urgent use
 * never is. Processors may race here, at the price of an error of one frame.
 */
static __always_inline bool take(__u64 *until, __u64 now, __u64 cost, __u64 burst, bool urgent)
{
	__u64 busy = *(volatile __u64 *)until;

	if (busy > now + (urgent ? 10 * burst : burst))
		return urgent;
	if (busy < now)
		*until = now + cost;
	else
		__sync_fetch_and_add(until, cost);
	return true;
}

/* Policing stops with the worker, so that a dead appliance is a plain wire. */
static __always_inline bool fits_link(struct settings *s, const struct frame *f, bool urgent)
{
	__u64 cost = (f->length + ETHERNET_OVERHEAD) * s->link_cost >> 16;

	return !s->link_cost || !f->alive || take(&s->link_busy[f->side & 1].until, f->now, cost, LINK_BURST, urgent);
}

/* Whether the frames that are never refused are more than the link can take. Other traffic stops by three bursts. */
static __always_inline bool is_link_overrun(const struct settings *s, const struct frame *f)
{
	return s->link_cost && f->alive && s->link_busy[f->side & 1].until > f->now + 4 * LINK_BURST;
}

/* Adds `amount` to what `hash` has used in this window, on this processor, and gives the sum. */
__noinline int meter(__u64 hash, __u64 now, __u32 amount)
{
	__u32 index = hash % METER_CELLS, window = now >> WINDOW_SHIFT;
	struct meter *cell = bpf_map_lookup_elem(&meters, &index);

	if (!cell)
		return 0;
	if (cell->window != window)
		*cell = (struct meter){ .window = window };
	return cell->used += amount;
}

/*
 * Charges a frame to its sender. IPv6 senders count by prefix, as they do in the worker. A tunnel counts as the
 * host that sent it, since that host can write any address inside.
 */
__noinline int charge(struct frame *f, __u32 account)
{
	__u32 zero = 0;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);

	if (!f || !s)
		return PAST_SHARE;
	const __u32 *address = f->walk.depth > 1 ? f->walk.tunnel_source : f->walk.source;
	struct peer *peer = peer_at(s, address);
	__u64 high = bpf_be64_to_cpu(*(__u64 *)address), hash = s->hash_key + account;
	__u32 share = account == LINK_BYTES ? SHARE_BYTES : SHARE_FRAMES, used;

	if (peer || !high || s->ipv6_prefix > 64)
		hash = mix_address(hash, address);
	else
		hash = mix(mix(hash, high >> ((64 - s->ipv6_prefix) & 63)), 0);
	used = meter(hash, f->now, account == LINK_BYTES ? f->length : 1);
	if (used > share * (peer ? peer->weight : 1))
		return PAST_SHARE;
	return used > share * FIRST_RING_SHARES ? WITHIN_SHARE : SLIGHT;
}
