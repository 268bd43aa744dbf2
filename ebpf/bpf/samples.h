/* A sample of who sends SIP to the servers, taken before anything is shed. src/samples.rs reads it. */
#pragma once

#include "frame.h"

#define SAMPLES 4096
/* One frame in 2 to this power is sampled. */
#define SAMPLING_SHIFT 4

struct samples {
	__u32 taken, pad[15];
	__u32 source[SAMPLES][4];
};

MAP(samples, ARRAY, __u32, struct samples, 1, BPF_F_MMAPABLE);

/* When processors race here, one sample is lost. */
__noinline int take_sample(const struct frame *f)
{
	struct samples *all = value_of(&samples);

	if (f && all)
		__builtin_memcpy(all->source[all->taken++ % SAMPLES], f->walk.source, 16);
	return 0;
}

/* The clock's last digits are as good as dice, and cost nothing. */
static __always_inline void sample(const struct frame *f)
{
	if (!(mix(f->now, 0) >> (64 - SAMPLING_SHIFT)) && f->side == ACCESS && f->walk.at < f->walk.end)
		take_sample(f);
}
