// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The least that an XDP program can do, for the benchmarks to stand beside.

#include <linux/bpf.h>

#define SECTION(name) __attribute__((section(name), used))
#define MAP(name, kind, value_type)                                                                \
    struct {                                                                                       \
        int (*type)[kind];                                                                         \
        int (*max_entries)[1];                                                                     \
        __u32 *key;                                                                                \
        value_type *value;                                                                         \
    } name SECTION(".maps")

static void *(*const lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const redirect)(void *map, __u64 key, __u64 flags) = (void *)BPF_FUNC_redirect_map;

MAP(port, BPF_MAP_TYPE_DEVMAP, __u32);
MAP(socket, BPF_MAP_TYPE_XSKMAP, __u32);
MAP(frames, BPF_MAP_TYPE_PERCPU_ARRAY, __u64);

SECTION("xdp") int to_port(void *context __attribute__((unused))) { return redirect(&port, 0, 0); }

SECTION("xdp") int to_socket(void *context __attribute__((unused))) { return redirect(&socket, 0, 0); }

SECTION("xdp") int count(void *context __attribute__((unused)))
{
    const __u32 only = 0;
    __u64 *counter = lookup(&frames, &only);
    if (counter)
        *counter += 1;
    return XDP_DROP;
}

char licence[] SECTION("license") = "Dual MIT/GPL";
