/*
 * Sends SIP to the worker of its queue, and everything else straight out of the other port.
 *
 * It needs nothing from user space to keep the wire whole: when a worker's heartbeat stops, that queue's SIP
 * goes straight through too, with the emergencies that can be seen from here still marked.
 */
#include "request_line.h"

#define SECOND 1000000000ULL

/* Meters start afresh every 2^24 ns, about 17 ms. */
#define WINDOW_SHIFT 24
#define FIRST_RING_FRAMES 64 /* a window, for each sender and kind of evidence: 3,800 a second */
#define MEDIA_BYTES 32768    /* a window, for each stream: 15 Mbit/s */

#define RECENT_TICKS 30
#define LINK_BURST (SECOND / 100)
#define SIP_BURST (SECOND / 40)
#define ETHERNET_OVERHEAD 24 /* preamble, frame check sequence and gap */

#define SIP_TLS_PORT 5061
#define IPSEC_NAT_PORT 4500

struct frame {
	struct walk walk;
	__u64 now;
	__u64 source, destination; /* hashes of address and port */
	__u32 length, side, alive;
};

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

/* Whether `hash` has used no more than `allowance` in this window, on this processor. */
__noinline int within(__u64 hash, __u64 now, __u32 amount, __u32 allowance)
{
	__u32 index = hash % METER_CELLS, window = now >> WINDOW_SHIFT;
	struct meter *meter = bpf_map_lookup_elem(&meters, &index);

	if (!meter)
		return false;
	if (meter->window != window)
		*meter = (struct meter){ .window = window };
	meter->used += amount;
	return meter->used <= allowance;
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

/* Whether `hash` was noted a moment ago, or is now. */
__noinline int recently(__u64 hash, __u32 tick, __u32 note)
{
	__u32 index = hash % RECENT_CELLS;
	struct recent *cell = bpf_map_lookup_elem(&recents, &index);

	if (!cell)
		return note;
	if (note)
		*cell = (struct recent){ .tag = hash >> 32, .until = tick + RECENT_TICKS };
	return cell->tag == hash >> 32 && cell->until > tick;
}

static __always_inline struct peer *peer_at(const struct settings *s, const __u32 address[4])
{
	struct peer_key key = { 128, { address[0], address[1], address[2], address[3] } };

	return s->has_peers ? bpf_map_lookup_elem(&peers, &key) : 0;
}

static __always_inline bool has_port(const struct walk *w, __u32 port)
{
	return w->source_port == port || w->destination_port == port;
}

static __always_inline bool is_sip_port(const struct settings *s, __u32 port)
{
	return s->sip_ports[port >> 6 & 1023] >> (port & 63) & 1;
}

/* Later fragments have no ports, so the worker gets every fragment that could be SIP's, in a tunnel too. */
static __always_inline bool is_for_worker(const struct settings *s, const struct walk *w)
{
	return w->datagram || is_sip_port(s, w->source_port) || is_sip_port(s, w->destination_port);
}

/* RFC 4861: types 133 to 137. */
static __always_inline bool is_neighbour_discovery(struct xdp_md *ctx, const struct walk *w)
{
	__u8 type = 0;

	return w->protocol == IP_ICMPV6 && load(ctx, w, 0, &type, 1) && type >= 133 && type <= 137;
}

/* A sender's allowance in the first ring. IPv6 senders count by prefix, as they do in the worker. */
__noinline int sends_few(struct frame *f, __u32 evidence)
{
	__u32 zero = 0;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);

	if (!f || !s)
		return false;
	const __u32 *address = f->walk.source;
	struct peer *peer = peer_at(s, address);
	__u64 high = bpf_be64_to_cpu(*(__u64 *)address), hash = s->hash_key + evidence;

	if (peer || !high || s->ipv6_prefix > 64)
		hash = mix_address(hash, address);
	else
		hash = mix(mix(hash, high >> ((64 - s->ipv6_prefix) & 63)), 0);
	return within(hash, f->now, 1, FIRST_RING_FRAMES * (peer ? peer->weight : 1));
}

/* With one port there is no worker to queue for, so new requests past the limit are dropped here. */
static __always_inline int to_host(struct xdp_md *ctx, struct settings *s, struct frame *f, enum request request,
				   __u32 class)
{
	bool urgent = class < TEST && (f->walk.protocol == IP_TCP || sends_few(f, 0));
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

static __always_inline int signalling(struct xdp_md *ctx, struct settings *s, struct frame *f)
{
	struct walk *w = &f->walk;
	bool on_port = is_sip_port(s, w->source_port) || is_sip_port(s, w->destination_port);
	bool tcp = on_port && w->protocol == IP_TCP;
	enum request request = on_port ? read_request(ctx, s, w) : NO_NEW_REQUEST;
	bool emergency = request == EMERGENCY_REQUEST;
	__u32 tick = f->now >> TICK_SHIFT, flow = NORMAL, class;
	__u64 flow_hash = mix(f->source + f->destination, w->protocol);
	enum ring ring = RING_ORDINARY;

	if (w->datagram)
		emergency = recently(mix(s->hash_key, w->datagram), tick, emergency);
	if (tcp)
		emergency |= recently(flow_hash, tick, emergency);
	if (on_port && !emergency && tick < s->watch_until)
		flow = watched(flow_hash, tick, 0);
	/* A UDP flow may be a trunk, with ordinary calls beside the urgent one: only the worker can mark those. */
	class = emergency ? EMERGENCY : tcp ? flow : NORMAL;

	if (!s->ifindex[CORE])
		return to_host(ctx, s, f, request, class);
	if (f->alive && f->length <= s->max_frame) {
		/* A connection must keep to one ring to stay in order, however much it sends. */
		if (tcp)
			ring = class == NORMAL ? RING_ORDINARY : RING_SECOND;
		else if (emergency)
			ring = sends_few(f, 0) ? RING_FIRST : RING_SECOND;
		else if (flow != NORMAL && sends_few(f, 1))
			ring = RING_FIRST;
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

static __always_inline int other(struct xdp_md *ctx, struct settings *s, struct frame *f)
{
	const struct walk *w = &f->walk;
	__u32 tick = f->now >> TICK_SHIFT, class = NORMAL;

	if (w->protocol == IP_UDP && w->destination_port && tick < s->watch_until) {
		/* Both ends are asked, so that each keeps its watch alive. */
		__u32 to = watched(f->destination, tick, s->media_idle), from = watched(f->source, tick, s->media_idle);

		if (to != NORMAL || from != NORMAL) {
			if (s->watch_until < tick + s->media_idle)
				s->watch_until = tick + s->media_idle;
			/* A fake call must not buy its sender the whole link. */
			if (!fits_link(s, f, within(f->source ^ f->destination, f->now, f->length, MEDIA_BYTES)))
				return drop(f, POLICED_LINK);
			mark(ctx, f, s->media_dscp);
			return forward(s, f, MEDIA);
		}
	}
	if (w->protocol == IP_ESP || has_port(w, w->protocol == IP_TCP ? SIP_TLS_PORT : IPSEC_NAT_PORT)) {
		struct peer *peer = peer_at(s, w->source);

		if (!peer || peer->class == NORMAL)
			peer = peer_at(s, w->destination);
		class = peer ? peer->class : NORMAL;
		mark_class(ctx, s, f, class);
	}
	/* What isn't IP keeps the link itself working, as do ICMPv6's neighbour messages. */
	if (!fits_link(s, f, class < TEST || !w->outer_ip || is_neighbour_discovery(ctx, w)))
		return drop(f, POLICED_LINK);
	return forward(s, f, NOT_SIP);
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

	bool for_worker = is_for_worker(s, &f.walk);

	/* Most frames need no more than this, not even the time. */
	if (!for_worker && !s->watch_until && !s->link_cost && !s->has_peers)
		return forward(s, &f, NOT_SIP);

	f.length = bpf_xdp_get_buff_len(ctx);
	f.now = bpf_ktime_get_ns();
	f.alive = queue < MAX_QUEUES && f.now < s->alive[f.side & 1][queue % MAX_QUEUES].until;
	f.source = mix(mix_address(s->hash_key, f.walk.source), f.walk.source_port);
	f.destination = mix(mix_address(s->hash_key, f.walk.destination), f.walk.destination_port);
	return for_worker ? signalling(ctx, s, &f) : other(ctx, s, &f);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
