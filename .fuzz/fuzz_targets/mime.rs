//! Any bytes as a body, whose first line is its type: inflated, cut into parts, and each read as a location.

#![no_main]

use bluelight_mapping::location::pidf;
use bluelight_mapping::mime::{MAX_INFLATED, inflate, parts};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (first_line, body) =
        bytes.split_at(bytes.iter().position(|byte| *byte == b'\n').map_or(0, |at| at + 1));
    let content_type = String::from_utf8_lossy(first_line);
    assert!(inflate("gzip, deflate", body, 1000).is_none_or(|inflated| inflated.len() <= 1000));
    let parts = parts(Some(&content_type), body);
    assert!(parts.iter().map(|part| part.body.len()).sum::<usize>() <= body.len() + MAX_INFLATED);
    for part in parts {
        std::hint::black_box(pidf::read(&part.body, part.charset.as_deref(), &mut Vec::new()));
    }
});
