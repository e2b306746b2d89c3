#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| cirque::template::fuzz::templates(input));
