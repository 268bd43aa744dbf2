/*
 * The walk to the innermost transport header; classifier/src/wire/ takes the same steps.
 *
 * Each step reads at `at`, moves it on, and says whether the walk can go on. The steps are global functions,
 * which the verifier checks once each instead of once for every path that leads to them.
 */
#pragma once

#include "hash.h"

#define TUNNEL_DEPTH 3
#define LINK_HEADERS 10
#define EXTENSION_HEADERS 8
#define GTP_EXTENSIONS 4

enum {
	ETH_IPV4 = 0x0800, ETH_IPV6 = 0x86dd, ETH_VLAN = 0x8100, ETH_QINQ = 0x88a8, ETH_OLD_QINQ = 0x9100,
	ETH_PPPOE = 0x8864, ETH_PPP = 0x880b, ETH_MPLS = 0x8847, ETH_MPLS_MULTICAST = 0x8848,
	ETH_BRIDGED = 0x6558, ETH_ERSPAN_II = 0x88be, ETH_ERSPAN_III = 0x22eb,
};

enum {
	IP_HOP_BY_HOP = 0, IP_IPV4 = 4, IP_TCP = 6, IP_UDP = 17, IP_IPV6 = 41, IP_ROUTING = 43, IP_FRAGMENT = 44,
	IP_GRE = 47, IP_ESP = 50, IP_AH = 51, IP_DESTINATION_OPTIONS = 60, IP_NOTHING = 59,
	IP_ICMP = 1, IP_ICMPV6 = 58,
};

enum { PORT_VXLAN = 4789, PORT_LINUX_VXLAN = 8472, PORT_GENEVE = 6081, PORT_GTP_U = 2152 };

enum piece { WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT };

struct walk {
	__u32 source[4], destination[4]; /* IPv4 in its mapped form */
	__u32 tunnel_source[4];          /* the outermost source, if `depth` is over 1 */
	__u32 at, end, depth;
	__u32 outer_ip; /* 0 if the frame holds no IP */
	__u32 ether_type, protocol;
	__u32 source_port, destination_port; /* 0 unless the walk ended at UDP or TCP */
	__u32 piece;
	__u64 datagram; /* names the outermost datagram in fragments, unless that can't hold SIP; else 0 */
	__u64 innermost; /* names the innermost one, whatever it holds */
};

static __always_inline bool load(struct xdp_md *ctx, const struct walk *w, __u32 skip, void *to, __u32 length)
{
	return w->at + skip + length <= w->end && !bpf_xdp_load_bytes(ctx, w->at + skip, to, length);
}

static __always_inline __u32 be16(const __u8 *bytes)
{
	return bytes[0] << 8 | bytes[1];
}

/* The same in one load, which the verifier allows at any place in the frame, but not on the stack. */
static __always_inline __u32 field16(const __u8 *bytes)
{
	return bpf_ntohs(*(const __u16 *)bytes);
}

static __always_inline bool has_port(const struct walk *w, __u32 port)
{
	return w->source_port == port || w->destination_port == port;
}

static __always_inline bool next(struct walk *w, __u32 ether_type, __u32 length)
{
	w->ether_type = ether_type;
	w->at += length;
	return true;
}

static __always_inline void note_fragment(struct walk *w, __u32 id, __u32 offset)
{
	w->innermost = mix_address(mix_address(id, w->source), w->destination) | 1;
	if (!w->datagram && w->protocol != IP_ESP && w->protocol != IP_ICMP && w->protocol != IP_ICMPV6)
		w->datagram = w->innermost;
	w->piece = offset ? LATER_FRAGMENT : FIRST_FRAGMENT;
}

/* One Ethernet header, VLAN tag, PPP header or MPLS label. */
__noinline int step_link(struct xdp_md *ctx, struct walk *w)
{
	__u8 h[14] = {};

	if (!w || !load(ctx, w, 0, h, sizeof(h)))
		return false;
	switch (w->ether_type) {
	case ETH_BRIDGED:
		return next(w, be16(h + 12), 14);
	case ETH_VLAN: case ETH_QINQ: case ETH_OLD_QINQ:
		return next(w, be16(h + 2), 4);
	case ETH_PPPOE:
		return next(w, ETH_PPP, 6);
	case ETH_PPP:
		if (h[0] == 0x21 || h[0] == 0x57)
			return next(w, ETH_IPV4, 1);
		if (be16(h) == 0x21 || be16(h) == 0x57)
			return next(w, ETH_IPV4, 2);
		return be16(h) == 0xff03 && next(w, ETH_PPP, 2);
	case ETH_MPLS: case ETH_MPLS_MULTICAST:
		if (!(h[2] & 1))
			return next(w, ETH_MPLS, 4);
		return h[4] >> 4 ? next(w, ETH_IPV4, 4) : next(w, ETH_BRIDGED, 8);
	}
	return false;
}

/* An IP header of either version. */
__noinline int step_ip(struct xdp_md *ctx, struct walk *w)
{
	__u32 words[10] = {}, length, total;
	__u8 *h = (__u8 *)words;

	if (!w || !load(ctx, w, 0, h, 20))
		return false;
	if (h[0] >= 0x45 && h[0] <= 0x4f) {
		length = (h[0] & 15) * 4;
		total = be16(h + 2);
		w->protocol = h[9];
		w->source[0] = w->source[1] = w->destination[0] = w->destination[1] = 0;
		w->source[2] = w->destination[2] = bpf_htonl(0xffff);
		w->source[3] = words[3];
		w->destination[3] = words[4];
		if (be16(h + 6) & 0x3fff)
			note_fragment(w, be16(h + 4), be16(h + 6) & 0x1fff);
	} else if (h[0] >> 4 == 6 && load(ctx, w, 20, h + 20, 20)) {
		length = 40;
		total = be16(h + 4) ? 40 + be16(h + 4) : 0;
		w->protocol = h[6];
		__builtin_memcpy(w->source, words + 2, 16);
		__builtin_memcpy(w->destination, words + 6, 16);
	} else {
		return false;
	}
	if (!w->depth++) {
		w->outer_ip = w->at;
		__builtin_memcpy(w->tunnel_source, w->source, 16);
	}
	if (total && w->at + total < w->end)
		w->end = w->at + total;
	w->at += length;
	return true;
}

/* One IPv6 extension header, or an authentication header. */
__noinline int step_extension(struct xdp_md *ctx, struct walk *w)
{
	__u32 words[2] = {};
	__u8 *h = (__u8 *)words;

	if (!w || !load(ctx, w, 0, h, 8))
		return false;
	__u32 kind = w->protocol;

	w->at += 8 + (kind == IP_FRAGMENT ? 0 : h[1] * (kind == IP_AH ? 4 : 8));
	w->protocol = h[0];
	if (kind == IP_FRAGMENT && be16(h + 2) & 0xfff9)
		note_fragment(w, words[1], be16(h + 2) >> 3);
	return true;
}

static __always_inline bool is_extension(__u32 protocol)
{
	return protocol == IP_HOP_BY_HOP || protocol == IP_ROUTING || protocol == IP_FRAGMENT ||
	       protocol == IP_AH || protocol == IP_DESTINATION_OPTIONS;
}

static __always_inline bool is_tunnel_port(__u32 port)
{
	return port == PORT_VXLAN || port == PORT_LINUX_VXLAN || port == PORT_GENEVE || port == PORT_GTP_U;
}

static __always_inline bool step_gtp(struct xdp_md *ctx, struct walk *w, __u8 flags)
{
	__u8 h[2] = {};

	next(w, ETH_IPV4, flags & 7 ? 11 : 7);
	for (int i = 0; flags & 4; i++) {
		if (i > GTP_EXTENSIONS || !load(ctx, w, 0, h, 2) || (h[0] && !h[1]))
			return false;
		if (!h[0])
			break;
		w->at += 4 * h[1];
	}
	return next(w, ETH_IPV4, 1);
}

/* A tunnel's header, after which the walk goes on; or UDP's or TCP's, where it ends. */
__noinline int step_transport(struct xdp_md *ctx, struct walk *w)
{
	__u8 h[14] = {};
	__u32 length;

	if (!w)
		return false;
	if (w->protocol == IP_IPV4 || w->protocol == IP_IPV6)
		return next(w, ETH_IPV4, 0);
	if (!load(ctx, w, 0, h, sizeof(h)) && !(w->protocol == IP_UDP && load(ctx, w, 0, h, 8)))
		return false;

	switch (w->protocol) {
	case IP_GRE:
		next(w, be16(h + 2), 4 + 4 * ((h[0] >> 7) + (h[0] >> 5 & 1) + (h[0] >> 4 & 1)));
		if (w->ether_type == ETH_ERSPAN_II)
			return next(w, ETH_BRIDGED, h[0] & 0x10 ? 8 : 0);
		if (w->ether_type == ETH_ERSPAN_III)
			return load(ctx, w, 11, h, 1) && next(w, ETH_BRIDGED, h[0] & 1 ? 20 : 12);
		return true;
	case IP_UDP:
		length = be16(h + 4);
		w->at += 8;
		if (length >= 8 && w->at + length - 8 < w->end)
			w->end = w->at + length - 8;
		if ((be16(h + 2) == PORT_VXLAN || be16(h + 2) == PORT_LINUX_VXLAN) && (h[8] & 0x7f) == 0x08)
			return next(w, ETH_BRIDGED, 8);
		if (be16(h + 2) == PORT_GENEVE && h[8] < 0x40 && be16(h + 10))
			return next(w, be16(h + 10), 8 + 4 * h[8]);
		if (be16(h + 2) == PORT_GTP_U && h[8] >> 3 == 6 && h[9] == 0xff)
			return step_gtp(ctx, w, h[8]);
		break;
	case IP_TCP:
		if (h[12] >> 4 < 5)
			return false;
		w->at += (h[12] >> 4) * 4;
		break;
	default:
		return false;
	}
	w->source_port = be16(h);
	w->destination_port = be16(h + 2);
	return false;
}

/* From an EtherType through one IP packet's headers. */
__noinline int step_layer(struct xdp_md *ctx, struct walk *w)
{
	if (!w)
		return false;
	for (int i = 0; w->ether_type != ETH_IPV4 && w->ether_type != ETH_IPV6; i++)
		if (i == LINK_HEADERS || !step_link(ctx, w))
			return false;
	if (!step_ip(ctx, w))
		return false;
	for (int i = 0; w->piece != LATER_FRAGMENT && is_extension(w->protocol); i++)
		if (i == EXTENSION_HEADERS || !step_extension(ctx, w))
			return false;
	return w->piece != LATER_FRAGMENT && step_transport(ctx, w);
}

/*
 * Nearly every frame is UDP, TCP or ESP in plain IP in plain Ethernet. This reads those in place, because on some
 * processors the calls of the full walk cost as much as forwarding does. False for any other frame.
 */
static __always_inline bool walk_plain(struct xdp_md *ctx, struct walk *w)
{
	const __u8 *data = (void *)(long)ctx->data, *data_end = (void *)(long)ctx->data_end, *ip = data + 14, *transport;
	__u32 total;

	if (ip + 20 > data_end)
		return false;
	if (field16(data + 12) == ETH_IPV4 && ip[0] == 0x45 && !(field16(ip + 6) & 0x3fff)) {
		w->source[2] = w->destination[2] = bpf_htonl(0xffff);
		w->source[3] = *(const __u32 *)(ip + 12);
		w->destination[3] = *(const __u32 *)(ip + 16);
		w->protocol = ip[9];
		w->at = 14 + 20;
		total = field16(ip + 2);
		transport = ip + 20;
	} else if (field16(data + 12) == ETH_IPV6 && ip[0] >> 4 == 6 && ip + 40 <= data_end) {
		for (int i = 0; i < 4; i++) {
			w->source[i] = ((const __u32 *)(ip + 8))[i];
			w->destination[i] = ((const __u32 *)(ip + 24))[i];
		}
		w->protocol = ip[6];
		w->at = 14 + 40;
		total = 40 + field16(ip + 4);
		transport = ip + 40;
	} else {
		return false;
	}
	w->outer_ip = 14;
	w->end = 14 + total;
	if (transport + 14 > data_end || w->end < w->at + 14 || w->end > data_end - data)
		return false;
	if (w->protocol == IP_ESP)
		return true;
	w->source_port = field16(transport);
	w->destination_port = field16(transport + 2);
	if (w->protocol == IP_UDP && field16(transport + 4) == w->end - w->at && !is_tunnel_port(w->destination_port))
		return next(w, 0, 8);
	return w->protocol == IP_TCP && transport[12] >> 4 >= 5 && next(w, 0, (transport[12] >> 4) * 4);
}

/* `w` starts as zeros. */
static __always_inline void walk(struct xdp_md *ctx, struct walk *w)
{
	if (walk_plain(ctx, w))
		return;
	*w = (struct walk){ .end = bpf_xdp_get_buff_len(ctx), .ether_type = ETH_BRIDGED, .protocol = IP_NOTHING };
	if (!step_link(ctx, w))
		return;
	for (int depth = 0; depth <= TUNNEL_DEPTH; depth++)
		if (!step_layer(ctx, w))
			return;
}
