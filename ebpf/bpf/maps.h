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
#define ASSOCIATION_CELLS (1 << 17)
#define METER_CELLS (1 << 18)
#define LINK_METER_CELLS 65536
#define ANSWERED_BUCKETS 65536
#define ANSWERED_WAYS 4
#define KNOWN_BUCKET_BITS 19
#define KNOWN_WAYS 16
#define DIAL_STATES 32768

/* Watches keep time in ticks of 2^26 ns, about 67 ms. */
#define TICK_SHIFT 26

enum class { EMERGENCY, CALLBACK, PRIORITY, TEST, NORMAL, CLASSES };
enum side { ACCESS, CORE, SIDES };

/* The rings of each queue, in the order in which the worker reads them. */
enum ring {
	RING_FIRST,    /* what is urgent, or has evidence of it, from a sender who sends little */
	RING_SECOND,   /* the same from a sender who sends more, and promoted TCP */
	RING_ORDINARY, /* the rest; new requests may take only half of it */
	RINGS
};

/* Every frame is counted under one outcome. From MARKED on, the counters say more about some frames. */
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
	SHED,       /* an ordinary new request, past the limit */
	OVERFLOWED, /* the same with no limit, when its half of the ordinary ring is full */
	LOST,       /* and one more if its sender is heavy, and two more if it is only perhaps urgent */
	COUNTERS = LOST + 4
};

#define NO_DSCP 0xff

/* What a queue's worker says. */
struct queue {
	__u64 alive_until;
	struct {
		__u32 size;
		__u32 full_at; /* the ring is full once the program has put this many frames on it */
	} ring[RINGS];
	__u64 pad[4];
};

/* When a resource will have worked off all that it has been given. It has a cache line to itself. */
struct backlog {
	__u64 until, pad[7];
};

/*
 * User space maps this into its memory, so that changing it takes no system call. A program reads the
 * settings of the one that it replaces, so their layout stays as it is.
 */
struct settings {
	__u64 hash_key;
	__u64 link_cost;    /* ns that 65,536 bytes take on the link; 0 for no policing */
	__u64 sip_interval; /* ns that a message takes of the limit; 0 for no limit */
	__u32 ifindex[SIDES]; /* the core's is 0 with one port */
	__u32 max_frame;    /* the most that a UMEM frame holds */
	__u32 watch_until;  /* no watch lasts past this tick */
	__u32 media_idle;   /* in ticks */
	__u32 has_peers;
	__u32 ipv6_prefix;
	__u32 restore_flags; /* read only from a program of version 0.1.0 */
	__u8 dscp[6];       /* by class */
	__u8 unused;
	__u8 media_dscp;
	__u64 sip_ports[1024]; /* a bit for each */
	struct backlog link_busy[SIDES], sip_busy;
	struct queue queues[SIDES][MAX_QUEUES];
};

/* What is surely an ordinary new request. Each kind has a budget of its own, so that neither starves the other. */
enum novelty { NEW_CALL, NEW_REGISTRATION, NOT_NEW };

/* The settings and state of triage and shedding. */
struct shedding {
	__u64 budget_interval; /* ns that a new request takes of the workers' budget; 0 for as many as fit */
	__u32 dial_start;      /* the first state of `dialling` */
	__u32 has_trusted;
	__u32 callbacks_until; /* no call-back window is open past this tick */
	__u32 is_strict;
	__u64 pad[5];
	struct backlog budget[NOT_NEW], doubtful;
	struct { __u32 frames[RINGS], pad[13]; } put[SIDES][MAX_QUEUES];
};

/* Reads a URI a byte at a time; classifier/src/dial/automaton.rs makes it. The first states are its answers. */
enum dialled { DIALS_NOTHING, DIALS_UNSURE, DIALS_LIKELY, DIALS_EMERGENCY, DIAL_ANSWERS };
#define DIAL_DOUBT 0x8000 /* on a step after which DIALS_EMERGENCY means only DIALS_LIKELY */

struct dialling {
	__u16 next[DIAL_STATES][128];
};

/* The calls in which the servers have just spoken. Each is a tag, above a byte for when: 64 ticks are one. */
struct answered {
	__u32 call[ANSWERED_BUCKETS][ANSWERED_WAYS];
};

/* The senders whose address is proven; classifier/src/admission/known.rs keeps it. Each is a tag above a byte. */
struct known {
	__u32 key[2], pad[14];
	__u32 sender[1 << KNOWN_BUCKET_BITS][KNOWN_WAYS];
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
	EMERGENCY_LINE, /* the classifier is sure to call it an emergency */
	WATCHED_CALL,   /* it has the Call-ID, the connection or the SPI of an urgent call */
	EVIDENCE,       /* it has what may make it urgent, and the worker must judge */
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

/* Callers have cells of their own, because one sender can invent any number of them. */
struct meters {
	struct meter sender[METER_CELLS], caller[METER_CELLS], link[LINK_METER_CELLS];
};

/* What this processor has paid for each resource in advance, in ns. */
struct credit {
	__u64 link[SIDES], sip, doubtful, budget[NOT_NEW];
};

#define TEXT_BYTES 2048
#define TEXT_LINES 64

struct span {
	__u32 from, to;
};

/* A copy of the start of a message. With a margin on both sides, a mask is all the bounds check that it needs. */
struct text {
	__u8 before[8], bytes[TEXT_BYTES], after[16];
	__u32 length, head; /* `head` is where the empty line starts, or 0 */
	__u32 lines, line[TEXT_LINES]; /* where each begins, from the second on */
	struct {
		__u32 bytes, lines; /* how far it has been read */
		struct span to, call_id, from, asserted;
		__u32 is_odd, has_claim, has_credentials;
	} found;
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
MAP(shedding, ARRAY, __u32, struct shedding, 1, BPF_F_MMAPABLE);
MAP(dialling, ARRAY, __u32, struct dialling, 1, BPF_F_MMAPABLE);
MAP(answered, ARRAY, __u32, struct answered, 1, BPF_F_MMAPABLE);
MAP(known, ARRAY, __u32, struct known, 1, BPF_F_MMAPABLE);
MAP(meters, ARRAY, __u32, struct meters, 1, BPF_F_MMAPABLE);
MAP(recents, ARRAY, __u32, struct recent, RECENT_CELLS, 0);
MAP(associations, ARRAY, __u32, struct recent, ASSOCIATION_CELLS, 0);
MAP(credit, PERCPU_ARRAY, __u32, struct credit, 1, 0);
MAP(text, PERCPU_ARRAY, __u32, struct text, 1, 0);
MAP(counters, PERCPU_ARRAY, __u32, __u64, SIDES * COUNTERS, 0);
MAP(peers, LPM_TRIE, struct peer_key, struct peer, 4096, BPF_F_NO_PREALLOC);
MAP(trusted, LPM_TRIE, struct peer_key, __u8, 65536, BPF_F_NO_PREALLOC);
MAP(sockets, XSKMAP, __u32, __u32, SIDES * MAX_QUEUES * RINGS, 0);

/* The one value of an array. */
static __always_inline void *value_of(void *map)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(map, &zero);
}

/* Starts bringing a cell of a large table into the cache, while other work goes on. */
static __always_inline void fetch(const void *cell)
{
	(void)*(const volatile __u32 *)cell;
}
