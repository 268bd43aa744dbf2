/*
 * How much each sender has sent, and how busy the link and the servers are.
 *
 * All processors share these, so a sender gains nothing by spreading itself over the queues. They write them
 * seldom: a meter stops counting once its sender is plainly heavy, and a resource is paid for in lumps.
 * When two race for a meter, one frame goes uncounted.
 */
#pragma once

#include "frame.h"
#include "text.h"

/* A count of frames halves every 2^29 ns, so it is about a second's worth. */
#define HALF_LIFE_SHIFT 29
/* A sender's level is the number of bits in its count, for its weight: 1 for a first frame. */
#define TOP_LEVEL 15

/* A count of bytes starts afresh every 2^24 ns, about 17 ms. */
#define WINDOW_SHIFT 24
#define SHARE_BYTES 32768 /* of the link in a window: 15 Mbit/s */

#define LUMP (SECOND / 50000)
#define LINK_BURST (SECOND / 100)
#define ETHERNET_OVERHEAD 24 /* preamble, frame check sequence and gap */

/* A sender has a meter for each. */
enum account { NEW_CALLS, NEW_REGISTRATIONS, EMERGENCIES, URGENT_CALLS, LATER_MESSAGES };

static __always_inline bool is_busy(const struct backlog *backlog, __u64 now, __u64 tolerance)
{
	return *(volatile __u64 *)&backlog->until > now + tolerance;
}

/* Takes `cost` ns of a resource. Processors may race here, at the price of an error of one lump. */
static __always_inline void take(struct backlog *backlog, __u64 *credit, __u64 now, __u64 cost)
{
	if (*credit < cost) {
		__u64 lump = cost > LUMP ? cost : LUMP;

		if (backlog->until < now)
			backlog->until = now + lump;
		else
			__sync_fetch_and_add(&backlog->until, lump);
		*credit += lump;
	}
	*credit -= cost;
}

/* Policing stops with the worker, so that a dead appliance is a plain wire. Urgent frames always fit. */
__noinline int fits_link(const struct frame *f, __u32 is_urgent)
{
	struct settings *s = value_of(&settings);
	struct credit *paid = value_of(&credit);

	if (!f || !s || !paid || !s->link_cost || !f->alive)
		return true;
	__u32 side = f->side & 1;

	if (is_busy(&s->link_busy[side], f->now, is_urgent ? 10 * LINK_BURST : LINK_BURST))
		return is_urgent;
	take(&s->link_busy[side], &paid->link[side], f->now, (f->length + ETHERNET_OVERHEAD) * s->link_cost >> 16);
	return true;
}

/* Whether the frames that are never refused are more than the link can take. Other traffic stops by three bursts. */
static __always_inline bool is_link_overrun(const struct settings *s, const struct frame *f)
{
	return s->link_cost && f->alive && is_busy(&s->link_busy[f->side & 1], f->now, 4 * LINK_BURST);
}

static __always_inline struct meter *meter_of(struct meters *all, __u64 hash, enum account account)
{
	return &all->sender[mix(hash, account) % METER_CELLS];
}

/* The windows that have passed. Another processor's clock may have come to the next one first. */
static __always_inline __u32 age_of(const struct meter *meter, __u32 window)
{
	__u32 age = window - meter->window;

	return age == ~0U ? 0 : age;
}

/* Gives a meter's count of frames with this one, and keeps that count unless it has reached `most`. */
__noinline int count_frame(struct meter *meter, __u64 now, __u32 most)
{
	if (!meter)
		return 0;
	__u32 window = now >> HALF_LIFE_SHIFT, age = age_of(meter, window), used = age < 32 ? meter->used >> age : 0;

	if (used < most)
		*meter = (struct meter){ window, used + 1 };
	return used + 1;
}

static __always_inline __u32 level_of(__u32 frames, __u32 weight)
{
	__u32 level;

	frames = weight > 1 ? (frames + weight - 1) / weight : frames;
	/* Each bit that has a higher one set is set too, and then they are counted. */
	for (int shift = 1; shift < 32; shift *= 2)
		frames |= frames >> shift;
	level = lowest_bit(frames + 1ULL);
	return level < TOP_LEVEL ? level : TOP_LEVEL;
}

/* Charges the frame to its sender, and gives the sender's level. */
__noinline int charge(struct frame *f, __u32 account)
{
	struct meters *all = value_of(&meters);

	if (!f || !all)
		return TOP_LEVEL;
	find_sender(f);
	return level_of(count_frame(meter_of(all, f->sender, account), f->now, f->weight << (TOP_LEVEL - 1)), f->weight);
}

/* Charges the frame's bytes to `hash`, and says whether it is still within its share of the link. */
__noinline int is_within_link_share(const struct frame *f, __u64 hash, __u32 weight)
{
	struct meters *all = value_of(&meters);

	if (!f || !all)
		return true;
	struct meter *meter = &all->link[hash % LINK_METER_CELLS];
	__u32 window = f->now >> WINDOW_SHIFT, used = age_of(meter, window) ? 0 : meter->used;

	if (used + f->length > SHARE_BYTES * weight)
		return false;
	*meter = (struct meter){ window, used + f->length };
	return true;
}
