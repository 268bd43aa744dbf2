/*
 * Reads the start of a request line, and no more: a loop over a whole message would cost more than all the
 * rest of the path. Whatever this calls an emergency, the classifier does too; the reverse need not hold.
 */
#pragma once

#include "walk.h"

#define LINE 64
#define MAX_KEYS 15

enum request { NO_NEW_REQUEST, NEW_REQUEST, EMERGENCY_REQUEST };

struct line {
	__u8 text[LINE]; /* zero past the end of the payload */
};

/* Whether `text` begins with `word`. Letters, which `word` has in lower case, match in either. */
#define BEGINS(text, word) begins(text, word, sizeof(word) - 1)

static __always_inline bool begins(const __u8 *text, const char *word, int length)
{
	__u8 differences = 0;

#pragma unroll
	for (int i = 0; i < length; i++)
		differences |= (text[i] | (word[i] >= 'a' ? 0x20 : 0)) ^ word[i];
	return !differences;
}

static __always_inline bool ends_label(__u8 c)
{
	return c == ' ' || c == '.' || c == ';' || c == '@' || c == ':';
}

__noinline int copy_line(struct xdp_md *ctx, struct walk *w, struct line *line, __u32 skip)
{
	__u64 length;

	if (!w || !line || w->at + skip >= w->end)
		return false;
	length = w->end - w->at - skip;
	barrier_var(length);
	if (length >= LINE)
		return !bpf_xdp_load_bytes(ctx, w->at + skip, line->text, LINE);
	__builtin_memset(line, 0, sizeof(*line));
	length -= 1;
	barrier_var(length);
	return !bpf_xdp_load_bytes(ctx, w->at + skip, line->text, (length & (LINE - 1)) + 1);
}

/* Reads the payload from `skip` on. Moving the window is how the verifier gets to see constant offsets only. */
static __always_inline bool read_line(struct xdp_md *ctx, struct walk *w, struct line *line, __u32 skip)
{
	__u64 at = w->at + skip;

	barrier_var(at);
	const __u64 *from = (void *)(long)ctx->data + (at & 0x3ff);

	if (at > 0x3ff || at + LINE > w->end || (void *)from + LINE > (void *)(long)ctx->data_end)
		return copy_line(ctx, w, line, skip);
	for (int i = 0; i < LINE / 8; i++)
		((__u64 *)line->text)[i] = from[i];
	return true;
}

/* `line` begins with `urn:`. */
__noinline int is_emergency_urn(const struct line *line)
{
	if (!line)
		return false;
	const __u8 *t = line->text + 4;

#define BRANCH(word) (BEGINS(t, word) && ends_label(t[sizeof(word) - 1]))
	return BRANCH("service:sos") || BRANCH("emergency:service:sos") || BRANCH("emergency:service:responder") ||
	       BRANCH("nena:service:sos") || BRANCH("nena:service:responder");
#undef BRANCH
}

/* A number is its keys, four bits each, after a leading 1. */
__noinline int is_emergency_number(const struct line *line, __u32 longest)
{
	__u64 number = 1;
	__u8 c = 0;

	if (!line)
		return false;
	for (int i = 0; i <= MAX_KEYS; i++) {
		c = line->text[i];
		if (c >= '0' && c <= '9')
			number = number << 4 | (c - '0');
		else if (c == '+' && i == 0)
			number = number << 4 | 10;
		else if (c == '@' || c == ';' || (c == ' ' && BEGINS(line->text + i, " sip/2.0\r\n")))
			return !(number >> 4 * (longest & 15) >> 1) && bpf_map_lookup_elem(&numbers, &number);
		else if (c != '-')
			break;
	}
	return false;
}

static __always_inline enum request read_request(struct xdp_md *ctx, const struct settings *s, struct walk *w)
{
	struct line line __attribute__((aligned(8))) = {};
	const __u8 *t = line.text;
	__u32 uri;

	if (!read_line(ctx, w, &line, 0))
		return NO_NEW_REQUEST;
	if (BEGINS(t, "invite "))
		uri = 7;
	else if (BEGINS(t, "message "))
		uri = 8;
	else if (BEGINS(t, "register ") || BEGINS(t, "options ") || BEGINS(t, "subscribe ") || BEGINS(t, "publish "))
		return NEW_REQUEST;
	else
		return NO_NEW_REQUEST;

	if (!read_line(ctx, w, &line, uri))
		return NEW_REQUEST;
	if ((BEGINS(t, "urn:") && is_emergency_urn(&line)) || BEGINS(t, "sip:sos@"))
		return EMERGENCY_REQUEST;
	if (BEGINS(t, "sips:"))
		uri += 5;
	else if (BEGINS(t, "sip:") || BEGINS(t, "tel:"))
		uri += 4;
	else
		return NEW_REQUEST;
	if (!read_line(ctx, w, &line, uri))
		return NEW_REQUEST;
	if (BEGINS(t, "urn:") ? is_emergency_urn(&line) : is_emergency_number(&line, s->longest_number))
		return EMERGENCY_REQUEST;
	return NEW_REQUEST;
}
