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

/* A keyless hash, such as a datagram's, must be mixed with the key first. */
static __always_inline struct recent *recent_cell(__u64 hash)
{
	__u32 index = hash % RECENT_CELLS;

	return bpf_map_lookup_elem(&recents, &index);
}

static __always_inline __u32 tag_of(__u64 hash)
{
	return hash >> 32 & ~7;
}

static __always_inline bool is_about(const struct recent *cell, __u64 hash)
{
	return (cell->tag & ~7) == tag_of(hash);
}

static __always_inline enum sign sign_in(const struct recent *cell)
{
	return cell->tag & 7;
}

/* Notes `sign` for `hash`, if `is_news`. Otherwise gives the one that was noted a moment ago, or else `sign`. */
__noinline int recall(__u64 hash, __u32 tick, __u32 sign, __u32 is_news)
{
	struct recent *cell = recent_cell(hash);

	if (!cell)
		return sign;
	bool is_its_own = is_about(cell, hash), is_live = cell->until > tick;

	if (!is_news)
		return is_its_own && is_live ? sign_in(cell) : sign;
	/* A packet with no sign doesn't overwrite another's live sign. */
	if (sign || is_its_own || !is_live || !sign_in(cell))
		*cell = (struct recent){ .tag = tag_of(hash) | sign, .until = tick + RECENT_TICKS };
	return sign;
}
