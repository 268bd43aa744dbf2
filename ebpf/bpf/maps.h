/* What the program shares with user space. src/layout.rs has the same definitions. */
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_QUEUES 256
#define WATCH_BUCKETS 32768
#define WATCH_WAYS 8
#define RECENT_CELLS 16384
#define METER_CELLS 8192

/* Watches keep time in ticks of 2^26 ns, about 67 ms. */
#define TICK_SHIFT 26

enum class { EMERGENCY, CALLBACK, PRIORITY, TEST, NORMAL, CLASSES };
enum side { ACCESS, CORE, SIDES };

/* The rings of each queue, in the order in which the worker reads them. */
enum ring {
	RING_FIRST,  /* known emergencies of a sender who sends few */
	RING_SECOND, /* those of a sender who sends more, and promoted TCP */
	RING_ORDINARY,
	RINGS
};

/* Every frame is counted under one outcome, and a marked one under MARKED too. */
enum counter {
	NOT_SIP,
	MEDIA,
	FAILED_OPEN,
	OVERSIZED,
	POLICED_LINK,
	POLICED_SIP,
	TO_HOST,
	TO_RING, /* and one more for each further ring */
	MARKED = TO_RING + RINGS,
	COUNTERS
};

#define NO_DSCP 0xff

/* What a queue's worker says. */
struct queue {
	__u64 alive_until;
	__u64 spare; /* places on the second ring for senders who are past their share */
	__u64 pad[6];
};

/* User space maps this into its memory, so that changing it takes no system call. */
struct settings {
	__u64 hash_key;
	__u64 link_cost;    /* ns that 65,536 bytes take on the link; 0 for no policing */
	__u64 sip_interval; /* with one port: ns that a message takes of the limit */
	__u32 ifindex[SIDES]; /* the core's is 0 with one port */
	__u32 max_frame;    /* the most that a UMEM frame holds */
	__u32 watch_until;  /* no watch lasts past this tick */
	__u32 media_idle;   /* in ticks */
	__u32 has_peers;
	__u32 ipv6_prefix;
	__u32 restore_flags; /* for `detach` alone */
	__u8 dscp[6];       /* by class */
	__u8 longest_number; /* in keys; spares an ordinary number the look-up */
	__u8 media_dscp;
	__u64 sip_ports[1024]; /* a bit for each */
	/* Each on a cache line of its own, because every processor writes them. */
	struct { __u64 until, pad[7]; } link_busy[SIDES], sip_busy;
	struct queue queues[SIDES][MAX_QUEUES];
};

/* The low two bits of a tag are the class. */
struct watch_bucket {
	__u32 tag[WATCH_WAYS];
	__u32 until[WATCH_WAYS];
};

struct watches {
	struct watch_bucket bucket[WATCH_BUCKETS];
};

/* What sets a packet apart. One packet passes it on to the rest of its datagram or TCP connection. */
enum sign {
	NO_SIGN,
	EMERGENCY_LINE,
	WATCHED_FLOW,
	WATCHED_MEDIA,
	ENCRYPTED, /* plus the peer's class */
};

/* The low three bits of a tag are the sign. */
struct recent {
	__u32 tag, until;
};

struct meter {
	__u32 window, used;
};

struct peer_key {
	__u32 prefix_length;
	__u32 address[4];
};

struct peer {
	__u32 class, weight;
};

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")

MAP(settings, ARRAY, __u32, struct settings, 1, BPF_F_MMAPABLE);
MAP(watches, ARRAY, __u32, struct watches, 1, BPF_F_MMAPABLE);
MAP(recents, ARRAY, __u32, struct recent, RECENT_CELLS, 0);
MAP(meters, PERCPU_ARRAY, __u32, struct meter, METER_CELLS, 0);
MAP(counters, PERCPU_ARRAY, __u32, __u64, SIDES * COUNTERS, 0);
MAP(numbers, HASH, __u64, __u8, 65536, BPF_F_NO_PREALLOC);
MAP(peers, LPM_TRIE, struct peer_key, struct peer, 4096, BPF_F_NO_PREALLOC);
MAP(sockets, XSKMAP, __u32, __u32, SIDES * MAX_QUEUES * RINGS, 0);
