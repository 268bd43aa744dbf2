/*
 * Sorts a message three ways: urgent, perhaps urgent, or surely an ordinary new request.
 *
 * Whatever this calls an emergency, the classifier does too. Whatever it calls new, the classifier calls
 * ordinary and new. It reads only the usual ways of writing things, and leaves all else to the worker.
 */
#pragma once

#include "headers.h"
#include "meters.h"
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

enum method { DIALLING, REGISTRATION, OTHER_OPENING, LATER };

/* The sign that a message's headers give. If there is surely none, and the request is new, sets `novelty`. */
__noinline int judge_headers(struct frame *f, struct text *t, __u32 method, __u32 dialled)
{
	struct settings *s = value_of(&settings);
	struct shedding *shed = value_of(&shedding);
	struct answered *calls = value_of(&answered);
	struct meters *all = value_of(&meters);

	if (!f || !t || !s || !shed || !calls || !all)
		return NO_SIGN;
	bool trusted = is_trusted(shed, f);

	forget_headers(t);
	if (!read_headers(t, trusted || method == REGISTRATION || !s->ifindex[CORE]))
		t->found.is_odd = true;

	bool has_call_id = is_plain(t, t->found.call_id);
	__u64 call = has_call_id ? spread(mix(s->hash_key, digest(t, t->found.call_id.from, t->found.call_id.to))) : 0;

	/* Under a flood nearly every frame needs both of these. Side by side, they take the time of one. */
	if (method == DIALLING && s->sip_interval) {
		find_sender(f);
		fetch(meter_of(all, f->sender, NEW_CALLS));
		fetch(calls->call[call % ANSWERED_BUCKETS]);
	}
	if (has_call_id && tick_of(f) < s->watch_until && watched(call, tick_of(f), 0) != NORMAL)
		return WATCHED_CALL;
	if (trusted && (t->found.has_claim || has_urgent_word(t)))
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
