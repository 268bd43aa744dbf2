/*
 * Reads a copy of a message eight bytes at a time.
 *
 * Each loop is a global function with a fixed number of turns, which the verifier checks once.
 */
#pragma once

#include "walk.h"

#define EACH(byte) (0x0101010101010101ULL * (byte))
#define LOWER EACH(0x20)

/* The most that `find` and `digest` read, in words. */
#define VALUE_WORDS 24
/* The most lines that may begin in 64 bytes. */
#define BLOCK_LINES 16

static __always_inline const __u8 *place(const struct text *t, __u32 at)
{
	/* Keeps the compiler from dropping a mask that only the verifier needs. */
	barrier_var(at);
	return t->bytes + at % TEXT_BYTES;
}

/* Eight bytes, the first in the lowest bits. */
static __always_inline __u64 word(const __u8 *bytes)
{
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
	return __builtin_bswap64(*(const __u64 *)bytes);
#else
	return *(const __u64 *)bytes;
#endif
}

/* Whether a word begins with `text`. Letters, which `text` has in lower case, match in either. */
#define BEGINS(word, text) begins(word, text, sizeof(text) - 1)

static __always_inline bool begins(__u64 word, const char *text, int length)
{
	__u64 wanted = 0, care = 0;

#pragma unroll
	for (int i = 0; i < length; i++) {
		wanted |= (__u64)text[i] << 8 * i;
		care |= (text[i] >= 'a' ? 0xdfULL : 0xffULL) << 8 * i;
	}
	return !((word ^ wanted) & care);
}

/* The top bit of each byte that is zero. */
static __always_inline __u64 zeros(__u64 word)
{
	return ~(((word & EACH(0x7f)) + EACH(0x7f)) | word) & EACH(0x80);
}

/* Zero in each byte that is `letter`, in either case. */
static __always_inline __u64 unlike(const __u8 *bytes, __u8 letter)
{
	return (word(bytes) | LOWER) ^ EACH(letter);
}

/* Which byte has the first of these top bits. */
static __always_inline __u32 first_of(__u64 bits)
{
	return ((bits & -bits) >> 7) * 0x0001020304050607ULL >> 56;
}

/* Copies up to `most` bytes of the payload. False if it has none. */
__noinline int copy_text(struct xdp_md *ctx, const struct walk *w, struct text *t, __u32 most)
{
	if (!w || !t || w->at >= w->end)
		return false;
	__u64 last = (w->end - w->at < most ? w->end - w->at : most) - 1;

	barrier_var(last);
	last %= TEXT_BYTES;
	t->length = last + 1;
	/* Nothing that is left from an earlier message may be taken for the rest of this one. */
	*(__u64 *)(t->bytes + last + 1) = 0;
	return !bpf_xdp_load_bytes(ctx, w->at, t->bytes, last + 1);
}

/* The position of the lowest bit that is set. BPF has no instruction for it. */
static __always_inline __u32 lowest_bit(__u64 bits)
{
	__u64 below = (bits - 1) & ~bits;

	below -= below >> 1 & EACH(0x55);
	below = (below & EACH(0x33)) + (below >> 2 & EACH(0x33));
	return ((below + (below >> 4)) & EACH(0x0f)) * EACH(1) >> 56;
}

/*
 * Notes where lines begin after the line feeds of the 64 bytes at `block`. False once there is no need to go on.
 * It takes no branch for a word, because a processor can't guess where lines end.
 */
__noinline int note_lines(struct text *t, __u32 block)
{
	if (!t)
		return false;
	const __u8 *bytes = t->bytes + (block & (TEXT_BYTES - 64));
	__u64 feeds = 0;
	__u32 lines = t->lines;

#pragma unroll
	for (int i = 0; i < 64; i += 8) {
		/* A bit for each byte of 0x0a or less. A borrow can set one more, so each is checked below. */
		__u64 text = word(bytes + i), low = (text - EACH('\n' + 1)) & ~text & EACH(0x80);

		feeds = feeds >> 8 | (low * 0x0002040810204081ULL >> 56 << 56);
	}
	for (int turn = 0; feeds; turn++, feeds &= feeds - 1) {
		__u32 feed = lowest_bit(feeds) % 64, line = block + feed + 1;
		__u64 text = word(bytes + feed);

		if (turn == BLOCK_LINES || line > t->length || lines >= TEXT_LINES)
			return false;
		if ((__u8)text != '\n')
			continue;
		t->line[lines % TEXT_LINES] = line;
		t->lines = ++lines;
		if (BEGINS(text, "\n\r\n") || BEGINS(text, "\n\n")) {
			t->head = line;
			return false;
		}
	}
	return true;
}

/* The position of the first of any of the three `bytes`, else `to`; or past `to` if that is too far to look. */
__noinline int find(const struct text *t, __u32 from, __u32 to, __u32 bytes)
{
	__u64 a = EACH(bytes & 0xff), b = EACH(bytes >> 8 & 0xff), c = EACH(bytes >> 16 & 0xff);

	for (int turn = 0; t && turn < VALUE_WORDS; turn++, from += 8) {
		__u64 text = word(place(t, from)), found = zeros(text ^ a) | zeros(text ^ b) | zeros(text ^ c);

		if (found)
			return from + first_of(found) < to ? from + first_of(found) : to;
		if (from + 8 >= to)
			return to;
	}
	return to + 1;
}

#define ANY_OF(a, b, c) ((a) | (b) << 8 | (c) << 16)
#define ONLY(a) ANY_OF(a, a, a)

/* A hash with no key. */
__noinline __u64 digest(const struct text *t, __u32 from, __u32 to)
{
	__u64 state = 0;

	for (int turn = 0; t && turn < VALUE_WORDS; turn++, from += 8) {
		__u64 text = word(place(t, from));

		if (to - from < 8)
			return mix(state, text & ((1ULL << 8 * (to - from)) - 1));
		state = mix(state, text);
	}
	return state;
}

/* The byte at `*at`, with `%41` read as `A`. Moves `*at` past it. */
static __always_inline __u32 unescape(const struct text *t, __u32 *at)
{
	const __u8 *c = place(t, *at);

	*at += c[0] == '%' ? 3 : 1;
	/* What is no escape gives nonsense, but then the classifier finds no number or URN there either. */
	return c[0] == '%' ? (((c[1] & 15) + 9 * (c[1] >> 6)) << 4 | ((c[2] & 15) + 9 * (c[2] >> 6))) & 0xff : c[0];
}
