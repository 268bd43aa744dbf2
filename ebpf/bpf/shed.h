/*
 * Who gets what is scarce: a place on a ring, the workers' budget, and with one port the limit itself.
 *
 * One rule serves all three. The heavier its sender, the emptier a frame must find the resource. So what the
 * heavy can't have is still there for the light, and no list of senders has to be kept or sorted.
 */
#pragma once

#include "headers.h"
#include "meters.h"

/* A frame at level n needs n fortieths of a ring to be free. */
#define RING_PARTS 40
/* A new request is above every other frame's level, and needs half of the ordinary ring. */
#define NEW_LEVEL 20
/* From this level on, about a hundred frames a second, a sender is heavy. */
#define HEAVY 8
/* What is added for a sender whose address may be forged. */
#define UNKNOWN_LEVELS 4

/* Past this count, only the new requests that are admitted count, so that all heavy senders get the same. */
#define OFFERED_FRAMES 8
/* What is added for a caller who makes many of a sender's requests. */
#define HEAVY_CALLER_LEVELS 2
#define LAST_NEW_LEVEL (TOP_LEVEL + HEAVY_CALLER_LEVELS)

/* The workers hold a burst of calls for 400 ms, and one of registrations for seconds. As much is let through. */
#define CALL_BURST (SECOND / 5)
#define REGISTRATION_BURST SECOND
#define BUDGET_STEP (SECOND / 66)

/* With one port: the levels from which a sender's emergencies are doubtful, and anything is past its share. */
#define REDIALLING 4
#define PAST_SHARE 13
/* With one port: how much lighter a sender counts for its later messages than for its new requests. */
#define LATER_LEVELS 3

/* Drops a frame that is or may be urgent. */
static __always_inline int lose(const struct frame *f, enum counter why, enum sign sign, __u32 level)
{
	count(f, why);
	count(f, LOST + (level >= HEAVY) + 2 * (sign == NO_SIGN));
	return XDP_DROP;
}

static __always_inline int shed_request(const struct frame *f)
{
	count(f, POLICED_SIP);
	count(f, SHED);
	return XDP_DROP;
}

static __always_inline bool has_room(const struct settings *s, const struct shedding *shed, const struct frame *f,
				     enum ring ring, __u32 level)
{
	__u32 side = f->side & 1, queue = f->queue % MAX_QUEUES, size = s->queues[side][queue].ring[ring].size;
	__s32 room = s->queues[side][queue].ring[ring].full_at - shed->put[side][queue].frames[ring];

	return !size || room > (__s32)(size * level / RING_PARTS);
}

/* Whether the caller has made many of its sender's requests. The caller is all of its header up to the tag. */
__noinline int is_heavy_caller(const struct frame *f)
{
	struct meters *all = value_of(&meters);
	struct text *t = value_of(&text);

	if (!f || !all || !t)
		return false;
	/* Triage may have stopped short of From, or of the identity that a trunk asserts. */
	if (f->weight > 1 || !t->found.from.to)
		read_headers(t, true);

	struct span line = t->found.asserted.to ? t->found.asserted : t->found.from;
	__u64 caller = spread(mix(f->sender, digest(t, line.from, find(t, line.from, line.to, ONLY(';')))));

	return count_frame(&all->caller[caller % METER_CELLS], f->now, 2 * OFFERED_FRAMES) > OFFERED_FRAMES;
}

/* With one port, the time between two levels: enough for two messages, where the limit isn't tiny. */
static __always_inline __u64 host_step(const struct settings *s)
{
	__u64 step = 2 * s->sip_interval;

	return step < SECOND / 666 ? SECOND / 666 : step > SECOND / 40 ? SECOND / 40 : step;
}

static __always_inline bool has_budget(const struct settings *s, const struct shedding *shed, const struct frame *f,
				       __u32 level)
{
	if (!s->ifindex[CORE])
		return !is_busy(&s->sip_busy, f->now, host_step(s) * (LAST_NEW_LEVEL + 1 - level));
	__u64 burst = f->novelty == NEW_CALL ? CALL_BURST : REGISTRATION_BURST;

	return !is_busy(&shed->budget[f->novelty & 1], f->now, burst + BUDGET_STEP * (LAST_NEW_LEVEL - level)) &&
	       has_room(s, shed, f, RING_ORDINARY, NEW_LEVEL + level);
}

/* Whether a new request may go on, under a limit. If it may, it has been paid for. */
__noinline int admit(struct frame *f)
{
	struct settings *s = value_of(&settings);
	struct shedding *shed = value_of(&shedding);
	struct meters *all = value_of(&meters);
	struct credit *paid = value_of(&credit);

	if (!f || !s || !shed || !all || !paid)
		return true;
	find_sender(f);

	__u32 kind = f->novelty & 1, offered = OFFERED_FRAMES * f->weight;
	struct meter *meter = meter_of(all, f->sender, NEW_CALLS + kind);
	__u32 frames = count_frame(meter, f->now, offered), level = level_of(frames, f->weight);

	if (!has_budget(s, shed, f, level))
		return false;
	if (frames > OFFERED_FRAMES && is_heavy_caller(f) && !has_budget(s, shed, f, level + HEAVY_CALLER_LEVELS))
		return false;
	if (frames > offered)
		count_frame(meter, f->now, f->weight << (TOP_LEVEL - 1));
	if (!s->ifindex[CORE])
		take(&s->sip_busy, &paid->sip, f->now, s->sip_interval);
	else if (shed->budget_interval)
		take(&shed->budget[kind], &paid->budget[kind], f->now, shed->budget_interval);
	return true;
}

/*
 * With one port: charges the limit for a message that is not a new request, and gives 0. For one that must be
 * dropped instead, gives its sender's level.
 */
__noinline int pass_to_host(struct frame *f, __u32 sign)
{
	struct settings *s = value_of(&settings);
	struct shedding *shed = value_of(&shedding);
	struct credit *paid = value_of(&credit);

	if (!f || !s || !shed || !paid)
		return 0;
	__u64 step = host_step(s), burst = step * (LAST_NEW_LEVEL + 2);

	/* While there is room that nobody else wants, nobody is judged. */
	bool is_congested = is_busy(&s->sip_busy, f->now, step / 2);
	__u32 level = sign || is_congested ? charge(f, sign ? EMERGENCIES : LATER_MESSAGES) : 0;

	/* TCP would only send it again. */
	if (f->walk.protocol == IP_UDP && level >= PAST_SHARE && is_busy(&s->sip_busy, f->now, sign ? burst : step))
		return level;
	if (f->walk.protocol == IP_UDP && sign && level >= REDIALLING && !shed->is_strict && f->weight == 1 &&
	    !is_trusted(shed, f)) {
		if (!is_busy(&shed->doubtful, f->now, burst / 2))
			take(&shed->doubtful, &paid->doubtful, f->now, 2 * s->sip_interval);
		else if (is_congested)
			return HEAVY;
	}
	/* A sender's later messages hold back its own new requests, but not those of a much lighter sender. */
	if (!is_busy(&s->sip_busy, f->now, sign ? 10 * burst : step * (LAST_NEW_LEVEL + 1 + LATER_LEVELS - level)))
		take(&s->sip_busy, &paid->sip, f->now, s->sip_interval);
	return 0;
}

/* The ring for a frame that is not a new request. If none has room for it: RINGS plus its sender's level. */
__noinline int choose_ring(struct frame *f, __u32 sign)
{
	struct settings *s = value_of(&settings);
	struct shedding *shed = value_of(&shedding);

	if (!f || !s || !shed || (!sign && has_room(s, shed, f, RING_ORDINARY, NEW_LEVEL)))
		return RING_ORDINARY;
	__u32 own = charge(f, !sign ? LATER_MESSAGES : sign == WATCHED_CALL ? URGENT_CALLS : EMERGENCIES), level = own;

	if (sign && f->weight == 1 && !is_trusted(shed, f) && !is_known(f))
		level += UNKNOWN_LEVELS;
	/* A connection or an SPI must keep to one ring to stay in order. What is dropped is sent again. */
	if (sign && (f->walk.protocol == IP_TCP || f->walk.protocol == IP_ESP || f->association)) {
		bool takes_the_link = own >= PAST_SHARE && is_link_overrun(s, f);

		return !takes_the_link && has_room(s, shed, f, RING_SECOND, level) ? RING_SECOND : RINGS + own;
	}
	if (sign && level < HEAVY && has_room(s, shed, f, RING_FIRST, 4 * level))
		return RING_FIRST;
	if (sign && has_room(s, shed, f, RING_SECOND, level))
		return RING_SECOND;
	return has_room(s, shed, f, RING_ORDINARY, level) ? RING_ORDINARY : RINGS + own;
}
