/*
 * Finds SIP in ESP that has no cipher (RFC 5879), and leaves all other ESP as it is.
 *
 * Nothing is taken for SIP without proof: a start line, or the SPI and ports of a start line a moment ago. So no
 * trailer is needed, and a first fragment has none. classifier/src/wire/esp.rs opens what a worker gets.
 */
#pragma once

#include "text.h"
#include "watches.h"

#define IPSEC_NAT_PORT 4500

#define ESP_HEADER 8
#define GMAC_IV 8
/* As far as the end of a TCP header. */
#define ESP_START (ESP_HEADER + GMAC_IV + 20)
/* Padding, its length, the next header and the check value. Usually there is no more padding than alignment needs. */
#define USUAL_TRAILER (3 + 2 + 32)
#define LONGEST_TRAILER (255 + 2 + 32)

#define START_LINE 32
#define LONGEST_METHOD 16
/* Of random bytes, one run of this length in ten billion is text. */
#define TEXT_RUN 24
/* About eight seconds, which is longer than anything waits in a worker. */
#define ASSOCIATION_TICKS 120

/* The walk through a layout that is being tried. The stack has no room for a second one. */
MAP(trial_walk, PERCPU_ARRAY, __u32, struct walk, 1, 0);

static __always_inline bool is_esp(const struct walk *w)
{
	return w->protocol == IP_ESP || (has_port(w, IPSEC_NAT_PORT) && w->protocol == IP_UDP);
}

/* The next `length` bytes where they lie, or 0. Encrypted packets mustn't pay for a copy. */
static __always_inline const __u8 *in_place(struct xdp_md *ctx, const struct walk *w, __u32 length)
{
	const __u8 *data = (void *)(long)ctx->data, *data_end = (void *)(long)ctx->data_end;
	__u64 at = w->at;

	barrier_var(at);
	return at > 1024 || at + length > w->end || data + at + length > data_end ? 0 : data + at;
}

static __always_inline bool is_tcp_header(const __u8 *h)
{
	return !(h[18] | h[19] | (h[12] & 0x0e)) && h[12] >> 4 >= 5;
}

/* Whether the length that a header has at `field` leaves no more than a trailer, and IPv6's header. */
static __always_inline bool fits(const __u8 *field, __u32 length)
{
	return length - field16(field) <= 40 + LONGEST_TRAILER;
}

/* Whether `length` bytes could begin with TCP, IP or text in UDP. Of random ones, one in a thousand passes. */
static __always_inline bool may_be_header(const __u8 *h, __u32 length, bool is_cut)
{
	if (!field16(h + 18) || (h[0] == 0x45 && (is_cut ? h[9] <= IP_UDP : fits(h + 2, length))))
		return true;
	/* UDP and IPv6 have their lengths in the same place. */
	if (!is_cut)
		return fits(h + 4, length) && (h[0] >> 4 == 6 || !(word(h + 8) & 0x80808080));
	return !((word(h + 8) | word(h + 12)) & EACH(0x80)) ||
	       (h[0] >> 4 == 6 && (h[6] == IP_UDP || h[6] == IP_TCP || h[6] == IP_FRAGMENT));
}

/* Notes that a datagram is not SIP, for its later fragments. A note with no time doesn't stand in another's way. */
static __always_inline void pass_over(const struct settings *s, const struct walk *w)
{
	__u64 datagram = mix(s->hash_key, w->innermost);
	struct recent *cell = recent_cell(datagram);

	if (cell && (sign_in(cell) == NO_SIGN || sign_in(cell) == ENCRYPTED || is_about(cell, datagram)))
		*cell = (struct recent){ .tag = tag_of(datagram) | ENCRYPTED };
}

/* Whether a later fragment belongs to SIP: by its first fragment if that has come, or else by being text. */
static __always_inline bool continues_sip(struct xdp_md *ctx, const struct settings *s, const struct walk *w)
{
	__u64 datagram = mix(s->hash_key, w->innermost);
	struct recent *cell = recent_cell(datagram);
	const __u8 *c = in_place(ctx, w, TEXT_RUN);

	if (cell && is_about(cell, datagram))
		return sign_in(cell) < WATCHED_MEDIA;
	if (!c || (word(c) | word(c + 8) | word(c + 16)) & EACH(0x80))
		return false;
	__u32 controls = 0;

#pragma unroll
	for (int i = 0; i < TEXT_RUN; i++)
		controls |= ~(1U << '\t' | 1U << '\n' | 1U << '\r') >> (c[i] & 31) & (c[i] - 32U) >> 31;
	return !controls;
}

/* Whether the payload begins, after any keep-alive, with a status line or with a method and one of SIP's URIs. */
__noinline int has_start_line(struct xdp_md *ctx, const struct walk *w)
{
	struct text *t = value_of(&text);

	if (!w || !t || !copy_text(ctx, w, t, START_LINE))
		return false;
	__u32 at = BEGINS(word(t->bytes), "\r\n\r\n") ? 4 : BEGINS(word(t->bytes), "\r\n") ? 2 : 0;
	__u64 start = word(place(t, at));

	if (BEGINS(start, "sip/2.0 ") || BEGINS(start, "invite ") || BEGINS(start, "message "))
		return true;
	__u32 space = find(t, at, LONGEST_METHOD, ONLY(' '));
	__u64 uri = word(place(t, space));

	return (start & 0xc0c0c0) == 0x404040 && space < t->length &&
	       (BEGINS(uri, " sip:") || BEGINS(uri, " sips:") || BEGINS(uri, " tel:") || BEGINS(uri, " urn:"));
}

static __always_inline struct recent *association_cell(__u64 association)
{
	__u32 index = association % ASSOCIATION_CELLS;

	return bpf_map_lookup_elem(&associations, &index);
}

/* Whether an SPI has lately carried SIP between these ports, or their TCP connection has an urgent call. */
__noinline int has_carried_sip(__u64 association, __u64 connection)
{
	struct recent *cell = association_cell(association);
	__u32 tick = bpf_ktime_get_ns() >> TICK_SHIFT;

	return (cell && is_about(cell, association) && cell->until > tick) || watched(connection, tick, 0) != NORMAL;
}

/* Notes a packet of SIP. True once its association has had one with a sign, so that the rest keep to that ring. */
__noinline int note_association(const struct frame *f, __u32 sign)
{
	struct recent *cell = f ? association_cell(f->association) : 0;

	if (!cell)
		return false;
	bool is_its_own = is_about(cell, f->association), is_promoted = cell->until > tick_of(f) && sign_in(cell);

	if (sign || is_its_own || !is_promoted)
		*cell = (struct recent){ tag_of(f->association) | (sign || is_promoted), tick_of(f) + ASSOCIATION_TICKS };
	return is_promoted && is_its_own;
}

/* Tries the layout with `iv` bytes before the payload. If that shows SIP, the frame's walk ends there instead. */
__noinline int open_esp(struct xdp_md *ctx, struct frame *f, __u32 iv, __u32 is_tunnel)
{
	struct settings *s = value_of(&settings);
	struct walk *inner = value_of(&trial_walk);
	const __u8 *esp = f ? in_place(ctx, &f->walk, ESP_START) : 0;

	if (!s || !inner || !esp)
		return false;
	__u32 spi = *(const __u32 *)esp;
	bool is_tcp = iv ? is_tcp_header(esp + ESP_HEADER + GMAC_IV) : is_tcp_header(esp + ESP_HEADER);

	/* In UDP, zero in place of an SPI means IKE. */
	if (!spi)
		return false;
	*inner = f->walk;
	inner->at += ESP_HEADER + iv;
	inner->source_port = inner->destination_port = 0;
	inner->datagram = inner->datagram ?: inner->innermost;
	if (is_tunnel) {
		if (!inner->depth) {
			inner->depth = 1;
			__builtin_memcpy(inner->tunnel_source, inner->source, 16);
		}
		inner->ether_type = ETH_IPV4;
		if (step_layer(ctx, inner))
			return false;
		/* Text is all the proof that a later fragment has, so its length must at least leave room for a trailer. */
		if (inner->piece == LATER_FRAGMENT && f->walk.end - inner->end - 1 >= USUAL_TRAILER)
			return false;
	} else {
		inner->protocol = is_tcp ? IP_TCP : IP_UDP;
		if (step_transport(ctx, inner))
			return false;
	}

	__u64 ends = hash_endpoint(s->hash_key, inner->source, inner->source_port) +
		     hash_endpoint(s->hash_key, inner->destination, inner->destination_port);
	__u64 association = spread(mix(ends, spi)) | 1ULL << 31;

	if (inner->piece == LATER_FRAGMENT) {
		if (!continues_sip(ctx, s, inner))
			return false;
	} else if (!has_start_line(ctx, inner)) {
		if (!has_carried_sip(association, mix(ends, IP_TCP))) {
			if (inner->innermost != f->walk.innermost)
				pass_over(s, inner);
			return false;
		}
		/* An acknowledgment has nothing after its header but the trailer. */
		if (inner->protocol == IP_TCP && !is_tunnel && inner->end - inner->at <= USUAL_TRAILER)
			inner->end = inner->at;
	}
	f->walk = *inner;
	f->association = inner->piece == LATER_FRAGMENT ? 0 : association;
	return true;
}

static __always_inline bool may_be_null(struct xdp_md *ctx, const struct walk *w, bool is_cut)
{
	const __u8 *esp = in_place(ctx, w, ESP_START);
	__u32 length = w->end - w->at - ESP_HEADER;

	return esp && (may_be_header(esp + ESP_HEADER, length, is_cut) ||
		       may_be_header(esp + ESP_HEADER + GMAC_IV, length - GMAC_IV, is_cut));
}

/* Gives a later fragment of SIP its `datagram`, which takes it to a worker. True for a first one that may be null. */
__noinline int sort_fragment(struct xdp_md *ctx, struct walk *w)
{
	struct settings *s = value_of(&settings);

	if (!w || !s)
		return false;
	if (w->piece == LATER_FRAGMENT) {
		if (!w->datagram && continues_sip(ctx, s, w))
			w->datagram = w->innermost;
		return false;
	}
	/* If it turns out to be SIP, that note replaces this one. */
	if (w->innermost != w->datagram)
		pass_over(s, w);
	return may_be_null(ctx, w, true);
}

/* For a frame that `is_esp`: sets `association` if it is SIP. */
static __always_inline void look_into_esp(struct xdp_md *ctx, struct frame *f)
{
	if (f->walk.piece == WHOLE ? !may_be_null(ctx, &f->walk, false) : !sort_fragment(ctx, &f->walk))
		return;
	if (!open_esp(ctx, f, 0, false) && !open_esp(ctx, f, GMAC_IV, false) && !open_esp(ctx, f, 0, true))
		open_esp(ctx, f, GMAC_IV, true);
}
