//! Any text as P-Access-Network-Info, and as a cell that somebody has typed.

#![no_main]

use bluelight_mapping::cell::{header_for, in_header};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let read = |header: &str| in_header(&[header], false, &mut Vec::new());
    for cell in read(text).into_iter().chain(header_for(text).iter().flat_map(|header| read(header))) {
        // What a record says of a cell can be given to `route --cell`, and names the same one.
        let numbers = |shown: String| shown.split('(').next().map(str::to_owned);
        let again = read(&header_for(&cell.to_string()).unwrap());
        assert_eq!(
            again.iter().map(|it| numbers(it.to_string())).collect::<Vec<_>>(),
            [numbers(cell.to_string())]
        );
    }
    // Trust changes the order, and nothing else.
    assert_eq!(in_header(&[text], true, &mut Vec::new()).len(), read(text).len());
});
