/*
 * Sorts a message three ways: urgent, perhaps urgent, or surely an ordinary new request.
 *
 * Whatever this calls an emergency, the classifier does too. Whatever it calls new, the classifier calls
 * ordinary and new. It reads only the usual ways of writing things, and leaves all else to the worker.
 */
#pragma once

#include "text.h"
#include "watches.h"

/* Enough for a method, and for all that `dial` reads. */
#define REQUEST_LINE 128
#define DIAL_STEPS 38
#define USER_BYTES 40
#define NO_USER (~0ULL)

/* What the URI at `at` asks for. */
__noinline int dial(const struct text *t, __u32 at)
{
	struct shedding *shed = value_of(&shedding);
	struct dialling *table = value_of(&dialling);

	if (!t || !shed || !table)
		return DIALS_UNSURE;
	__u32 state = shed->dial_start, doubt = state, from = at;

	for (int step = 1; step <= DIAL_STEPS; step++) {
		__u32 c = unescape(t, &at);

		if (at > t->length)
			break;
		c = c < 128 ? c : 127;
		/* Linux 6.1 learns no bound from that comparison, so it needs the mask. */
		barrier_var(c);
		state = table->next[state % DIAL_STATES][c % 128];
		doubt |= state;
		if (state == DIALS_EMERGENCY && (doubt & DIAL_DOUBT || at - from != (__u32)step))
			return DIALS_LIKELY;
		if (state < DIAL_ANSWERS)
			return state;
	}
	return DIALS_UNSURE;
}

/* The same for every way of writing a number that the classifier takes for the same caller. */
__noinline __u64 digest_user(const struct text *t, __u32 at)
{
	__u64 digits = 0, letters = 0;

	for (int turn = 0; t && turn < USER_BYTES; turn++) {
		__u32 c = unescape(t, &at);

		if (c - '0' < 10)
			digits = digits << 4 | (c - '0');
		else if (c <= ' ' || c == '@' || c == ';' || c == ':' || c == '>')
			return (digits & 0xfffffffff) | letters << 36;
		else if (c != '+' && c != '-' && c != '.' && c != '(' && c != ')')
			letters += c;
	}
	return NO_USER;
}

/* What the URI at `at` asks for, if calling back a caller whose window is open counts too. */
__noinline int read_uri(const struct frame *f, const struct text *t, __u32 at)
{
	struct settings *s = value_of(&settings);
	struct shedding *shed = value_of(&shedding);
	int dialled = dial(t, at);

	if (!f || !t || !s || !shed || dialled != DIALS_NOTHING || tick_of(f) >= shed->callbacks_until)
		return dialled;
	__u64 user = digest_user(t, at + (place(t, at)[3] == ':' ? 4 : 5));

	if (user == NO_USER || (place(t, at)[3] != ':' && place(t, at)[4] != ':'))
		return DIALS_UNSURE;
	return watched(spread(mix(s->hash_key, user)), tick_of(f), 0) == NORMAL ? DIALS_NOTHING : DIALS_LIKELY;
}

/* Notes the first value of a header, which has `name` bytes before it on a line that ends before `next`. */
static __always_inline void note(struct text *t, struct span *value, __u32 line, __u32 name, __u32 next)
{
	if (!value->to) {
		value->from = line + name + (place(t, line)[name] == ' ');
		value->to = next - 1 - (place(t, next)[-2] == '\r');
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
		if (BEGINS(name, "p-assert"))
			t->found.asserted = (struct span){ line, next };
		else if (BEGINS(name, "proxy-au"))
			t->found.has_credentials = true;
		else if (BEGINS(name, "priority") && !BEGINS(word(place(t, line) + 9), " normal\r"))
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
	case ' ': case '\t' | 0x20:
		/* It goes on from the line before. */
		t->found.is_odd = true;
	}
}

__noinline int read_headers(struct text *t)
{
	if (!t)
		return 0;
	find_lines(t, 0);
	__builtin_memset(&t->found, 0, sizeof(t->found));
	t->found.is_odd = !t->head;
	for (__u32 i = 1; i < TEXT_LINES && i < t->lines; i++)
		read_header(t, t->line[i - 1], t->line[i]);
	return 0;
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

enum method { DIALLING, REGISTRATION, OTHER_OPENING, LATER };

/* The sign that a message's headers give. If there is surely none, and the request is new, sets `novelty`. */
__noinline int judge_headers(struct frame *f, struct text *t, __u32 method, __u32 dialled)
{
	struct settings *s = value_of(&settings);
	struct shedding *shed = value_of(&shedding);
	struct answered *calls = value_of(&answered);

	if (!f || !t || !s || !shed || !calls)
		return NO_SIGN;
	read_headers(t);

	bool has_call_id = is_plain(t, t->found.call_id);
	__u64 call = has_call_id ? spread(mix(s->hash_key, digest(t, t->found.call_id.from, t->found.call_id.to))) : 0;

	if (has_call_id && tick_of(f) < s->watch_until && watched(call, tick_of(f), 0) != NORMAL)
		return WATCHED_CALL;
	if (is_trusted(shed, f) && (t->found.has_claim || has_urgent_word(t)))
		return EVIDENCE;
	if (method == LATER)
		return NO_SIGN;

	__u32 to = find_to_uri(t);
	__u32 to_dials = method == DIALLING ? (to & 0xffff ? read_uri(f, t, to & 0xffff) : DIALS_UNSURE) : DIALS_NOTHING;

	if (to_dials >= DIALS_LIKELY || (method == REGISTRATION && has_sos(t)))
		return EVIDENCE;
	if (dialled || to_dials || to & MAY_HAVE_TAG || t->found.is_odd || !has_call_id)
		return NO_SIGN;
	/* With one port the servers' challenges pass unseen, so the call was noted when it was admitted. */
	if (is_answered(calls, call, tick_of(f)) && (s->ifindex[CORE] || t->found.has_credentials))
		return NO_SIGN;
	/* What isn't SIP must pass. */
	const __u8 *line_end = place(t, t->line[0] - 10);

	if (BEGINS(word(line_end + (line_end[8] != '\r')), " sip/2.0")) {
		f->novelty = method == REGISTRATION ? NEW_REGISTRATION : NEW_CALL;
		f->call = call;
	}
	return NO_SIGN;
}

/* The sign of the message that the payload begins with. Without `reads_headers`, it goes by the request line. */
__noinline int triage(struct xdp_md *ctx, struct frame *f, __u32 reads_headers)
{
	struct text *t = value_of(&text);

	if (!f || !t || !copy_text(ctx, &f->walk, t, reads_headers ? TEXT_BYTES : REQUEST_LINE))
		return NO_SIGN;
	__u64 start = word(t->bytes);
	__u32 method = LATER, dialled = DIALS_NOTHING;

	if (BEGINS(start, "invite ") || BEGINS(start, "message ")) {
		method = DIALLING;
		dialled = read_uri(f, t, BEGINS(start, "invite ") ? 7 : 8);
	} else if (BEGINS(start, "register") && t->bytes[8] == ' ') {
		method = REGISTRATION;
	} else if (BEGINS(start, "options ") || BEGINS(start, "publish ") || BEGINS(start, "notify ") ||
		   (BEGINS(start, "subscrib") && BEGINS(word(t->bytes + 8), "e "))) {
		method = OTHER_OPENING;
	}
	if (dialled >= DIALS_LIKELY)
		return dialled == DIALS_EMERGENCY ? EMERGENCY_LINE : EVIDENCE;
	return reads_headers ? judge_headers(f, t, method, dialled) : NO_SIGN;
}
