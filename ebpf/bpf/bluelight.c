/*
 * Sends SIP to the worker of its queue, and everything else straight out of the other port.
 *
 * It needs nothing from user space to keep the wire whole: when a worker's heartbeat stops, that queue's SIP
 * goes straight through too, with the emergencies that can be seen from here still marked.
 */
#include "meters.h"
#include "request_line.h"

#define RECENT_TICKS 30
#define SIP_BURST (SECOND / 40)

#define SIP_TLS_PORT 5061
#define IPSEC_NAT_PORT 4500

static __always_inline void count(const struct frame *f, enum counter counter)
{
	__u32 index = f->side * COUNTERS + counter;
	__u64 *frames = bpf_map_lookup_elem(&counters, &index);

	if (frames)
		*frames += 1;
}

static __always_inline int drop(const struct frame *f, enum counter why)
{
	count(f, why);
	return XDP_DROP;
}

static __always_inline int forward(const struct settings *s, const struct frame *f, enum counter why)
{
	count(f, why);
	if (!s->ifindex[CORE])
		return XDP_PASS;
	return bpf_redirect(f->side == ACCESS ? s->ifindex[CORE] : s->ifindex[ACCESS], 0);
}

/* Sets the DSCP of the outermost IP header. */
__noinline int mark(struct xdp_md *ctx, struct frame *f, __u32 dscp)
{
	__u16 h[6] = {};
	__u32 old, new, sum;

	if (!f || dscp == NO_DSCP || bpf_xdp_load_bytes(ctx, f->walk.outer_ip, h, sizeof(h)))
		return 0;
	old = bpf_ntohs(h[0]);
	if (old >> 12 == 4) {
		new = (old & 0xff03) | dscp << 2;
		/* RFC 1624, equation 3. */
		sum = (~bpf_ntohs(h[5]) & 0xffff) + (~old & 0xffff) + new;
		sum = (sum & 0xffff) + (sum >> 16);
		h[5] = bpf_htons(~(sum + (sum >> 16)));
	} else {
		new = (old & 0xf03f) | dscp << 6;
	}
	h[0] = bpf_htons(new);
	count(f, MARKED);
	return bpf_xdp_store_bytes(ctx, f->walk.outer_ip, h, sizeof(h));
}

static __always_inline void mark_class(struct xdp_md *ctx, const struct settings *s, struct frame *f, __u32 class)
{
	if (class < TEST)
		mark(ctx, f, s->dscp[class & 3]);
}

/* The class of a watch, or NORMAL. A watch that is found lasts `idle` more ticks, if that isn't 0. */
__noinline int watched(__u64 hash, __u32 tick, __u32 idle)
{
	__u32 zero = 0, tag = hash >> 32;
	struct watches *table = bpf_map_lookup_elem(&watches, &zero);

	if (!table)
		return NORMAL;
	struct watch_bucket *bucket = &table->bucket[hash % WATCH_BUCKETS];

	for (int way = 0; way < WATCH_WAYS; way++) {
		if ((bucket->tag[way] ^ tag) >> 2 || bucket->until[way] <= tick)
			continue;
		if (idle && bucket->until[way] != tick + idle)
			bucket->until[way] = tick + idle;
		return bucket->tag[way] & 3;
	}
	return NORMAL;
}

/* Notes `sign` for `hash`, if `is_news`. Otherwise gives the one that was noted a moment ago. */
__noinline int recall(__u64 hash, __u32 tick, __u32 sign, __u32 is_news)
{
	__u32 index = hash % RECENT_CELLS, tag = hash >> 32 & ~7;
	struct recent *cell = bpf_map_lookup_elem(&recents, &index);

	if (!cell)
		return sign;
	bool is_its_own = (cell->tag & ~7) == tag;

	if (!is_news)
		return is_its_own && cell->until > tick ? cell->tag & 7 : sign;
	if (sign || is_its_own)
		*cell = (struct recent){ .tag = tag | sign, .until = tick + RECENT_TICKS };
	return sign;
}

static __always_inline bool has_port(const struct walk *w, __u32 port)
{
	return w->source_port == port || w->destination_port == port;
}

static __always_inline bool is_sip_port(const struct settings *s, __u32 port)
{
	return s->sip_ports[port >> 6 & 1023] >> (port & 63) & 1;
}

/* RFC 4861: types 133 to 137. */
static __always_inline bool is_neighbour_discovery(struct xdp_md *ctx, const struct walk *w)
{
	__u8 type = 0;

	return w->protocol == IP_ICMPV6 && load(ctx, w, 0, &type, 1) && type >= 133 && type <= 137;
}

/* The sign of a packet that is not SIP. */
__noinline int recognise(struct frame *f)
{
	__u32 zero = 0;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);

	if (!f || !s)
		return NO_SIGN;
	const struct walk *w = &f->walk;
	__u32 tick = f->now >> TICK_SHIFT, until = *(volatile __u32 *)&s->watch_until;

	if (w->protocol == IP_UDP && w->destination_port && tick < until) {
		/* Both ends are asked, so that each keeps its watch alive. */
		__u32 to = watched(f->destination, tick, s->media_idle), from = watched(f->source, tick, s->media_idle);

		if (to != NORMAL || from != NORMAL) {
			if (until < tick + s->media_idle)
				__sync_val_compare_and_swap(&s->watch_until, until, tick + s->media_idle);
			/* `other` meters by the source, which must be the end that a call has named. */
			if (from == NORMAL)
				f->source = f->destination;
			return WATCHED_MEDIA;
		}
	}
	if (w->protocol == IP_ESP || has_port(w, w->protocol == IP_TCP ? SIP_TLS_PORT : IPSEC_NAT_PORT)) {
		struct peer *peer = peer_at(s, w->source);

		if (!peer || peer->class == NORMAL)
			peer = peer_at(s, w->destination);
		if (peer && peer->class < TEST)
			return ENCRYPTED + peer->class;
	}
	return NO_SIGN;
}

/* Takes one of the places on the second ring that no sender within its share needs. */
static __always_inline bool take_spare(struct queue *queue)
{
	__u64 spare = *(volatile __u64 *)&queue->spare;

	if (spare)
		queue->spare = spare - 1;
	return spare;
}

/* With one port there is no worker to queue for, so new requests past the limit are dropped here. */
static __always_inline int to_host(struct xdp_md *ctx, struct settings *s, struct frame *f, enum request request,
				   __u32 class)
{
	bool urgent = class < TEST && (f->walk.protocol == IP_TCP || charge(f, EMERGENCIES) != PAST_SHARE);
	bool may_drop = request != NO_NEW_REQUEST && f->walk.protocol == IP_UDP;
	bool is_message = f->walk.piece != LATER_FRAGMENT && f->walk.at < f->walk.end &&
			  is_sip_port(s, f->walk.destination_port);
	/* Emergencies past their sender's allowance still go before ordinary requests. */
	__u64 burst = class < TEST ? 2 * SIP_BURST + s->sip_interval : SIP_BURST;

	if (f->alive && s->sip_interval && is_message &&
	    !take(&s->sip_busy.until, f->now, s->sip_interval, burst, urgent || !may_drop))
		return drop(f, POLICED_SIP);
	fits_link(s, f, true);
	mark_class(ctx, s, f, class);
	return forward(s, f, f->alive ? TO_HOST : FAILED_OPEN);
}

/* The ring for a frame that has a sign, or RINGS to drop it. */
__noinline int choose_ring(struct frame *f, __u32 queue_index, __u32 account)
{
	__u32 zero = 0;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);

	if (!f || !s)
		return RING_ORDINARY;
	struct queue *queue = &s->queues[f->side & 1][queue_index % MAX_QUEUES];
	enum usage usage = charge(f, account);

	/* A connection must keep to one ring to stay in order. What is dropped, it sends again. */
	if (account == SEGMENTS)
		return usage != PAST_SHARE || (!is_link_overrun(s, f) && take_spare(queue)) ? RING_SECOND : RINGS;
	if (usage == SLIGHT)
		return RING_FIRST;
	/* New requests in a watched flow are re-INVITEs when few, and a trunk's flood when many. */
	if (account == NEW_REQUESTS)
		return RING_ORDINARY;
	return (account == EMERGENCIES && usage == WITHIN_SHARE) || take_spare(queue) ? RING_SECOND : RING_ORDINARY;
}

/* `sign` is that of the frame's datagram, if an earlier fragment had one. */
static __always_inline int signalling(struct xdp_md *ctx, struct settings *s, struct frame *f, bool on_port,
				      enum sign sign)
{
	struct walk *w = &f->walk;
	bool tcp = on_port && w->protocol == IP_TCP;
	enum request request = on_port ? read_request(ctx, s, w) : NO_NEW_REQUEST;
	__u32 tick = f->now >> TICK_SHIFT, flow = NORMAL, class, ring = RING_ORDINARY;
	__u64 flow_hash = mix(f->source + f->destination, w->protocol);

	if (request == EMERGENCY_REQUEST)
		sign = EMERGENCY_LINE;
	if (tcp)
		sign = recall(flow_hash, tick, sign, sign);
	if (on_port && !sign && tick < s->watch_until && (flow = watched(flow_hash, tick, 0)) != NORMAL)
		sign = WATCHED_FLOW;
	if (on_port && w->datagram)
		recall(mix(s->hash_key, w->datagram), tick, sign, true);
	/* A UDP flow may be a trunk, with ordinary calls beside the urgent one: only the worker can mark those. */
	class = sign == EMERGENCY_LINE ? EMERGENCY : tcp ? flow : NORMAL;

	if (!s->ifindex[CORE])
		return to_host(ctx, s, f, request, class);
	if (f->alive && f->length <= s->max_frame) {
		if (sign)
			ring = choose_ring(f, ctx->rx_queue_index,
					   tcp			   ? SEGMENTS :
					   sign == EMERGENCY_LINE  ? EMERGENCIES :
					   request == NEW_REQUEST  ? NEW_REQUESTS :
								     LATER_MESSAGES);
		if (ring >= RINGS)
			return drop(f, POLICED_SIP);
		if (bpf_redirect_map(&sockets, (f->side * MAX_QUEUES + ctx->rx_queue_index) * RINGS + ring, XDP_PASS) ==
		    XDP_REDIRECT) {
			count(f, TO_RING + ring);
			return XDP_REDIRECT;
		}
	}
	fits_link(s, f, true);
	mark_class(ctx, s, f, class);
	return forward(s, f, f->alive && f->length > s->max_frame ? OVERSIZED : FAILED_OPEN);
}

static __always_inline int other(struct xdp_md *ctx, struct settings *s, struct frame *f, enum sign sign)
{
	const struct walk *w = &f->walk;
	bool urgent = false;

	/*
	 * Nothing may buy one sender the whole link. What isn't IP keeps the link itself working, as do ICMPv6's
	 * neighbour messages.
	 */
	if (s->link_cost && (sign || !w->outer_ip || is_neighbour_discovery(ctx, w))) {
		urgent = sign >= ENCRYPTED || meter(mix(f->source, w->ether_type), f->now, f->length) <= SHARE_BYTES;
		if (sign && charge(f, LINK_BYTES) == PAST_SHARE && is_link_overrun(s, f))
			urgent = false;
	}
	if (!fits_link(s, f, urgent))
		return drop(f, POLICED_LINK);
	if (sign == WATCHED_MEDIA)
		mark(ctx, f, s->media_dscp);
	else if (sign)
		mark_class(ctx, s, f, sign - ENCRYPTED);
	return forward(s, f, sign == WATCHED_MEDIA ? MEDIA : NOT_SIP);
}

SEC("xdp.frags")
int bluelight(struct xdp_md *ctx)
{
	__u32 zero = 0, queue = ctx->rx_queue_index;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);
	struct frame f = {};

	if (!s)
		return XDP_PASS;
	f.side = ctx->ingress_ifindex == s->ifindex[CORE] ? CORE : ACCESS;
	walk(ctx, &f.walk);

	bool on_port = is_sip_port(s, f.walk.source_port) || is_sip_port(s, f.walk.destination_port);

	/* Most frames need no more than this, not even the time. */
	if (!on_port && !f.walk.datagram && !s->watch_until && !s->link_cost && !s->has_peers)
		return forward(s, &f, NOT_SIP);

	f.length = bpf_xdp_get_buff_len(ctx);
	f.now = bpf_ktime_get_ns();
	f.alive = queue < MAX_QUEUES && f.now < s->queues[f.side & 1][queue % MAX_QUEUES].alive_until;
	f.source = mix(mix_address(s->hash_key, f.walk.source), f.walk.source_port);
	f.destination = mix(mix_address(s->hash_key, f.walk.destination), f.walk.destination_port);

	enum sign sign = on_port ? NO_SIGN : recognise(&f);

	if (!on_port && f.walk.datagram)
		sign = recall(mix(s->hash_key, f.walk.datagram), f.now >> TICK_SHIFT, sign,
			      f.walk.piece != LATER_FRAGMENT);
	/* Later fragments have no ports, so the worker gets every fragment that could be SIP's, in a tunnel too. */
	if (on_port || (f.walk.datagram && sign < WATCHED_MEDIA))
		return signalling(ctx, s, &f, on_port, sign);
	return other(ctx, s, &f, sign);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
