/*
 * Sends SIP to the worker of its queue, and everything else straight out of the other port. Of a flood of
 * ordinary new requests, the worker gets only as many as it has asked for.
 *
 * It needs nothing from user space to keep the wire whole: when a worker's heartbeat stops, that queue's SIP
 * goes straight through too, with the emergencies that can be seen from here still marked.
 */
#include "esp.h"
#include "link_marks.h"
#include "samples.h"
#include "shed.h"
#include "tenancy.h"
#include "triage.h"

/* With this much of the ordinary ring free, the worker is keeping up. */
#define NEARLY_EMPTY 36

#define SIP_TLS_PORT 5061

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
	if (class < TEST) {
		mark(ctx, f, s->dscp[class & 3]);
		mark_link(ctx, class);
	}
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

/* Whether a call has named `endpoint` for MSRP with this host, which may connect from any port. */
static __always_inline bool is_chat(const struct settings *s, const __u32 host[4], __u64 endpoint, __u32 tick)
{
	return watched(mix(hash_endpoint(s->hash_key, host, 0) + endpoint, IP_TCP), tick, 0) != NORMAL;
}

/* The sign of a packet that is not SIP. */
__noinline int recognise(struct frame *f)
{
	struct settings *s = value_of(&settings);

	if (!f || !s)
		return NO_SIGN;
	const struct walk *w = &f->walk;
	__u32 tick = tick_of(f), until = *(volatile __u32 *)&s->watch_until;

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
	if (w->protocol == IP_TCP && w->destination_port && tick < until) {
		if (is_chat(s, w->destination, f->source, tick))
			return WATCHED_MEDIA;
		if (is_chat(s, w->source, f->destination, tick)) {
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

/* With one port, a request that comes again with credentials is known by this note of its first try. */
static __always_inline void note_admitted(const struct frame *f)
{
	struct answered *table = value_of(&answered);

	if (table)
		table->call[f->call % ANSWERED_BUCKETS][(f->call >> 16) % ANSWERED_WAYS] =
			f->call >> 40 << 8 | (__u8)(tick_of(f) >> 6);
}

/* With one port there is no worker to queue for, so the limit is kept here. XDP_PASS lets the frame go on. */
__noinline int police(struct frame *f, __u32 sign)
{
	if (!f)
		return XDP_PASS;
	if (f->novelty == NOT_NEW) {
		__u32 level = pass_to_host(f, sign);

		return level ? lose(f, POLICED_SIP, sign, level) : XDP_PASS;
	}
	if (!admit(f))
		return shed_request(f);
	note_admitted(f);
	return XDP_PASS;
}

/* XDP_PASS if the worker's socket has closed. */
__noinline int to_worker(struct frame *f, __u32 sign)
{
	struct settings *s = value_of(&settings);
	struct shedding *shed = value_of(&shedding);
	__u32 ring = RING_ORDINARY;

	if (!f || !s || !shed)
		return XDP_PASS;
	if (f->novelty != NOT_NEW && s->sip_interval && f->side == ACCESS) {
		if (!admit(f))
			return shed_request(f);
	} else if (f->novelty != NOT_NEW && !has_room(s, shed, f, RING_ORDINARY, NEW_LEVEL)) {
		count(f, TO_RING + RING_ORDINARY);
		count(f, OVERFLOWED);
		return XDP_DROP;
	}
	/* A new request has a sign only from an urgent packet before it in its SPI. */
	if (f->novelty == NOT_NEW || sign) {
		ring = choose_ring(f, sign);
		if (ring >= RINGS)
			return lose(f, POLICED_SIP, sign, ring - RINGS);
	}
	if (bpf_redirect_map(&sockets, (f->side * MAX_QUEUES + f->queue) * RINGS + ring, XDP_PASS) != XDP_REDIRECT)
		return XDP_PASS;
	shed->put[f->side & 1][f->queue % MAX_QUEUES].frames[ring]++;
	count(f, TO_RING + ring);
	return XDP_REDIRECT;
}

/* The headers matter only where something may be refused. */
static __always_inline bool needs_headers(const struct settings *s, const struct frame *f)
{
	struct shedding *shed = value_of(&shedding);

	if (!f->alive || !shed)
		return false;
	return (s->sip_interval && f->side == ACCESS) || !has_room(s, shed, f, RING_ORDINARY, NEARLY_EMPTY);
}

/* `sign` is that of the frame's datagram, for a later fragment. */
static __always_inline int signalling(struct xdp_md *ctx, struct settings *s, struct frame *f, bool on_port,
				      enum sign sign)
{
	struct walk *w = &f->walk;
	bool tcp = on_port && w->protocol == IP_TCP;
	__u32 tick = tick_of(f), flow = NORMAL;
	__u64 flow_hash = mix(f->source + f->destination, w->protocol);
	int action = XDP_PASS;

	if (on_port) {
		sample(f);
		sign = triage(ctx, f, needs_headers(s, f));
	}
	/* TCP is never shed: it would only be sent again. Nor is a first fragment, whose others would wait in a worker. */
	if (tcp || (w->datagram && s->ifindex[CORE]))
		f->novelty = NOT_NEW;
	if (tcp) {
		__u32 earlier = recall(flow_hash, tick, NO_SIGN, false);

		/* A connection that has had an emergency keeps its mark, whatever else comes in it. */
		if (sign)
			recall(flow_hash, tick, earlier == EMERGENCY_LINE ? earlier : sign, true);
		if (earlier == EMERGENCY_LINE || !sign)
			sign = earlier;
		if (tick < s->watch_until && (flow = watched(flow_hash, tick, 0)) != NORMAL && !sign)
			sign = WATCHED_CALL;
	}
	if (f->association && note_association(f, sign) && !sign && s->ifindex[CORE])
		sign = WATCHED_CALL;
	if (on_port && w->datagram)
		recall(mix(s->hash_key, w->datagram), tick, sign, true);
	/* A tunnel may have cut one of ESP's fragments again, and not the others. */
	if (f->association && w->innermost != w->datagram)
		recall(mix(s->hash_key, w->innermost), tick, sign, true);

	if (f->alive && s->ifindex[CORE] && f->length <= s->max_frame)
		action = to_worker(f, sign);
	else if (f->alive && !s->ifindex[CORE] && s->sip_interval && w->at < w->end &&
		 (is_sip_port(s, w->destination_port) || f->association))
		action = police(f, sign);
	if (action != XDP_PASS)
		return action;

	fits_link(f, true);
	/* A UDP flow may be a trunk, with ordinary calls beside the urgent one: only the worker can mark those. */
	mark_class(ctx, s, f, sign == EMERGENCY_LINE ? EMERGENCY : flow);
	if (!f->alive)
		return forward(s, f, FAILED_OPEN);
	return forward(s, f, !s->ifindex[CORE] ? TO_HOST : f->length > s->max_frame ? OVERSIZED : FAILED_OPEN);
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
		urgent = sign >= ENCRYPTED || is_within_link_share(f, spread(mix(f->source, w->ether_type)), 1);
		if (urgent && sign && is_link_overrun(s, f)) {
			find_sender(f);
			urgent = is_within_link_share(f, f->sender, f->weight);
		}
	}
	if (s->link_cost && !fits_link(f, urgent)) {
		if (sign)
			return lose(f, POLICED_LINK, sign, HEAVY);
		count(f, POLICED_LINK);
		return XDP_DROP;
	}
	if (sign == WATCHED_MEDIA) {
		mark(ctx, f, s->media_dscp);
		mark_link(ctx, MEDIA_MARK);
	} else if (sign) {
		mark_class(ctx, s, f, sign - ENCRYPTED);
	}
	return forward(s, f, sign == WATCHED_MEDIA ? MEDIA : NOT_SIP);
}

SEC("xdp.frags")
int bluelight(struct xdp_md *ctx)
{
	struct settings *s = value_of(&settings);
	struct frame f = { .novelty = NOT_NEW };

	if (!s)
		return XDP_PASS;
	f.side = ctx->ingress_ifindex == s->ifindex[CORE] ? CORE : ACCESS;
	walk(ctx, &f.walk);
	if (is_esp(&f.walk))
		look_into_esp(ctx, &f);

	/* The ports in ESP are negotiated, so any on which it has SIP are SIP's. */
	bool on_port = f.association || is_sip_port(s, f.walk.source_port) ||
		       is_sip_port(s, f.walk.destination_port);

	/* Most frames need no more than this, not even the time. */
	if (!on_port && !f.walk.datagram && !s->watch_until && !s->link_cost && !s->has_peers)
		return forward(s, &f, NOT_SIP);

	f.length = bpf_xdp_get_buff_len(ctx);
	f.now = bpf_ktime_get_ns();
	f.queue = ctx->rx_queue_index;
	f.alive = f.queue < MAX_QUEUES && f.now < s->queues[f.side & 1][f.queue % MAX_QUEUES].alive_until;
	if (!on_port || f.walk.protocol == IP_TCP) {
		f.source = hash_endpoint(s->hash_key, f.walk.source, f.walk.source_port);
		f.destination = hash_endpoint(s->hash_key, f.walk.destination, f.walk.destination_port);
	}

	enum sign sign = on_port ? NO_SIGN : recognise(&f);
	bool is_later = f.walk.piece == LATER_FRAGMENT;

	/* A fragment that comes before its first may be an emergency's: those carry a location, and are long. */
	if (!on_port && f.walk.datagram)
		sign = recall(mix(s->hash_key, f.walk.datagram), tick_of(&f), is_later ? EVIDENCE : sign, !is_later);
	/* Later fragments have no ports, so the worker gets every fragment that could be SIP's, in a tunnel too. */
	if (on_port || (f.walk.datagram && sign < WATCHED_MEDIA))
		return signalling(ctx, s, &f, on_port, sign);
	return other(ctx, s, &f, sign);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
