/* What the workers have told the program to look out for, and what one packet tells of the next. */
#pragma once

#include "frame.h"

#define RECENT_TICKS 30

/* The class of a watch, or NORMAL. A watch that is found lasts `idle` more ticks, if that isn't 0. */
__noinline int watched(__u64 hash, __u32 tick, __u32 idle)
{
	__u32 tag = hash >> 32;
	struct watches *table = value_of(&watches);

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

/* Whether the servers have spoken in a call in the last nine to thirteen seconds, as when they challenge it. */
static __always_inline bool is_answered(struct answered *table, __u64 hash, __u32 tick)
{
	for (int way = 0; way < ANSWERED_WAYS; way++) {
		__u32 call = table->call[hash % ANSWERED_BUCKETS][way];

		if (call >> 8 == hash >> 40 && (__u8)((tick >> 6) - call) <= 2)
			return true;
	}
	return false;
}

/* Notes `sign` for `hash`, if `is_news`. Otherwise gives the one that was noted a moment ago, or else `sign`. */
__noinline int recall(__u64 hash, __u32 tick, __u32 sign, __u32 is_news)
{
	__u32 index = hash % RECENT_CELLS, tag = hash >> 32 & ~7;
	struct recent *cell = bpf_map_lookup_elem(&recents, &index);

	if (!cell)
		return sign;
	bool is_its_own = (cell->tag & ~7) == tag, is_live = cell->until > tick;

	if (!is_news)
		return is_its_own && is_live ? cell->tag & 7 : sign;
	/* A packet with no sign doesn't overwrite another's live sign. */
	if (sign || is_its_own || !is_live || !(cell->tag & 7))
		*cell = (struct recent){ .tag = tag | sign, .until = tick + RECENT_TICKS };
	return sign;
}
