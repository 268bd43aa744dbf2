//! What phones and gateways write in place of a caller's number.

/// RFC 3323 section 4.1.1.3 gives the first two. The numbers spell such words on a keypad, and no plan has them.
const PLACEHOLDERS: [&str; 13] = [
    "anonymous",
    "anonymous.invalid",
    "unavailable",
    "unknown",
    "restricted",
    "private",
    "withheld",
    "blocked",
    "+266696687",
    "+86282452253",
    "+8656696",
    "+7378742833",
    "+2562533",
];

/// Whether the user part of a URI stands for any caller without a number, and so for many people.
#[inline]
pub fn names_nobody(user: &[u8]) -> bool {
    // A few zeros can be a switchboard, or Australia's emergency number.
    let digits = user.strip_prefix(b"+").unwrap_or(user);
    let is_zeros = digits.len() > 4 && digits.iter().all(|&digit| digit == b'0');
    user.is_empty() || is_zeros || PLACEHOLDERS.iter().any(|word| user.eq_ignore_ascii_case(word.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_real_caller_who_looks_like_a_placeholder_is_somebody() {
        for user in ["0", "000", "7378742833", "privatebank"] {
            assert!(!names_nobody(user.as_bytes()), "{user}");
        }
        assert!(["", "Restricted", "+0000000"].iter().all(|user| names_nobody(user.as_bytes())));
    }
}
