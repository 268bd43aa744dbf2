/* The hashes of the program. classifier/src/triage/hash.rs computes the same. */
#pragma once

#include "maps.h"

/* Takes in one word. The word's high bits don't reach the low bits of the result until `spread`. */
static __always_inline __u64 mix(__u64 state, __u64 word)
{
	state = (state ^ word) * 0x9e3779b97f4a7c15;
	return state ^ state >> 32;
}

/* Makes every bit depend on all that was mixed in. */
static __always_inline __u64 spread(__u64 state)
{
	return mix(mix(state, 0), 0);
}

static __always_inline __u64 mix_address(__u64 state, const __u32 address[4])
{
	return mix(mix(state, address[0] | (__u64)address[1] << 32), address[2] | (__u64)address[3] << 32);
}

static __always_inline __u64 hash_endpoint(__u64 key, const __u32 address[4], __u32 port)
{
	return mix(mix_address(key, address), port);
}

/* Of an IPv4 address, or of the first `ipv6_prefix` bits of an IPv6 one. */
static __always_inline __u64 hash_sender(__u64 key, const __u32 address[4], __u32 ipv6_prefix)
{
	__u64 high = bpf_be64_to_cpu(*(__u64 *)address);

	if (!high || ipv6_prefix > 64)
		return spread(mix_address(key, address));
	return spread(mix(key, high >> ((64 - ipv6_prefix) & 63)));
}
