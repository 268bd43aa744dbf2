/* Finds the few headers that triage needs, where they are written in the usual ways. */
#pragma once

#include "text.h"

/* Whether the header that ends before `next` may go on there. */
static __always_inline bool is_folded(const struct text *t, __u32 next)
{
	return next >= t->length || *place(t, next) == ' ' || *place(t, next) == '\t';
}

/* Notes the first value of a header, which has `name` bytes before it on a line that ends before `next`. */
static __always_inline void note(struct text *t, struct span *value, __u32 line, __u32 name, __u32 next)
{
	if (!value->to) {
		value->from = line + name + (place(t, line)[name] == ' ');
		value->to = next - 1 - (place(t, next)[-2] == '\r');
		if (is_folded(t, next))
			t->found.is_odd = true;
	}
}

/* Whether a value is there, and has no more white space around it than `note` has taken off. */
static __always_inline bool is_plain(const struct text *t, struct span value)
{
	return value.from < value.to && *place(t, value.from) > ' ' && place(t, value.to)[-1] > ' ';
}

/* Notes what a line is, from its first eight bytes. */
static __always_inline void read_header(struct text *t, __u32 line, __u32 next)
{
	__u64 name = word(place(t, line));
	__u8 second = name >> 8, third = name >> 16;

	switch ((name | 0x20) & 0xff) {
	case 't':
		if (second == ':' || BEGINS(name, "to:"))
			note(t, &t->found.to, line, second == ':' ? 2 : 3, next);
		else if (second <= ' ' || third <= ' ')
			t->found.is_odd = true;
		break;
	case 'c':
		if (BEGINS(name, "call-id:"))
			note(t, &t->found.call_id, line, 8, next);
		else if (BEGINS(name, "call-id"))
			t->found.is_odd = true;
		break;
	case 'i':
		if (second == ':')
			note(t, &t->found.call_id, line, 2, next);
		else if (second <= ' ')
			t->found.is_odd = true;
		break;
	case 'f':
		if (second == ':' || BEGINS(name, "from:"))
			t->found.from = (struct span){ line, next };
		break;
	case 'p':
		if (BEGINS(name, "p-assert") && BEGINS(word(place(t, line) + 8), "ed-ident") && !t->found.asserted.to)
			t->found.asserted = (struct span){ line, next };
		else if (BEGINS(name, "proxy-au"))
			t->found.has_credentials = true;
		else if (BEGINS(name, "priority") && (!BEGINS(word(place(t, line) + 9), " normal\r") || is_folded(t, next)))
			t->found.has_claim = true;
		break;
	case 'r':
		if (BEGINS(name, "resource"))
			t->found.has_claim = true;
		break;
	case 'a':
		if (BEGINS(name, "authoriz"))
			t->found.has_credentials = true;
		break;
	}
}

/* Reads the lines whose end has been found since the last call. */
__noinline int read_lines(struct text *t)
{
	for (int turn = 0; t && turn < BLOCK_LINES && t->found.lines + 1 < t->lines; turn++) {
		__u32 line = t->found.lines++;

		read_header(t, t->line[line % TEXT_LINES], t->line[(line + 1) % TEXT_LINES]);
	}
	return 0;
}

/*
 * Reads on, to the end of the headers if it `wants_all`. Otherwise it stops at the first To and Call-ID, which are
 * the ones that count. False if it could not get so far.
 */
__noinline int read_headers(struct text *t, __u32 wants_all)
{
	for (int turn = 0; t && turn < TEXT_BYTES / 64 && !t->head && t->found.bytes < t->length; turn++) {
		bool goes_on = note_lines(t, t->found.bytes);

		t->found.bytes = goes_on ? t->found.bytes + 64 : TEXT_BYTES;
		read_lines(t);
		if (!wants_all && t->found.to.to && t->found.call_id.to)
			return true;
	}
	return t && t->head;
}

static __always_inline void forget_headers(struct text *t)
{
	t->head = t->lines = 0;
	__builtin_memset(&t->found, 0, sizeof(t->found));
}

/* Whether the headers have the word `emergency`, or `priority` but in a header's name or an option tag. */
__noinline int has_urgent_word(const struct text *t)
{
	for (__u32 at = 0; t && at < TEXT_BYTES && at < (t->head ?: t->length); at += 8) {
		const __u8 *c = t->bytes + at;
		__u64 y = unlike(c, 'y');

		if (!zeros(y))
			continue;
		__u64 gency = zeros(y | unlike(c - 1, 'c') | unlike(c - 2, 'n') | unlike(c - 4, 'g'));
		__u64 ority = zeros(y | unlike(c - 1, 't') | unlike(c - 3, 'r') | unlike(c - 4, 'o'));

		if (gency | (ority & ~zeros(word(c - 8) ^ EACH('-')) & ~zeros(word(c - 8) ^ EACH('\n'))))
			return true;
	}
	return false;
}

/* Whether the headers have a word that begins with `sos`, or an escape that could be one of its letters. */
__noinline int has_sos(const struct text *t)
{
	for (__u32 at = 0; t && at < TEXT_BYTES && at < (t->head ?: t->length); at += 8) {
		const __u8 *c = t->bytes + at;
		__u64 sos = zeros((word(c - 1) & EACH(0x40)) | unlike(c, 's') | unlike(c + 1, 'o') | unlike(c + 2, 's'));
		__u64 escape = zeros((word(c) ^ EACH('%')) | ((word(c + 1) & EACH(0xfc)) ^ EACH('4')));

		if (sos || (escape && escape & (zeros(unlike(c + 2, '3')) | zeros(unlike(c + 2, 'f')))))
			return true;
	}
	return false;
}

#define MAY_HAVE_TAG (1 << 16)

/* Where the URI of To begins, or 0 if that is in doubt; with MAY_HAVE_TAG unless it surely has none. */
__noinline int find_to_uri(const struct text *t)
{
	const __u32 marks = ANY_OF('"', '<', ';');

	if (!t || !is_plain(t, t->found.to))
		return MAY_HAVE_TAG;
	__u32 from = t->found.to.from, to = t->found.to.to;
	__u32 mark = *place(t, from) == '<' ? from : (__u32)find(t, from, to, marks);

	if (mark < to && *place(t, mark) == '"') {
		from = find(t, mark + 1, to, ONLY('"')) + 1;
		if (from > to || place(t, from)[-2] == '\\')
			return MAY_HAVE_TAG;
		mark = find(t, from, to, marks);
	}
	if (mark == to)
		return from;
	if (mark > to || *place(t, mark) == '"')
		return MAY_HAVE_TAG;
	return (*place(t, mark) == '<' ? mark + 1 : from) | (place(t, to)[-1] == '>' ? 0 : MAY_HAVE_TAG);
}
