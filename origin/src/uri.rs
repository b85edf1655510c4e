//! What the addresses that look like URIs have in common.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};

pub const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// How to mend an address.
pub type Fix = &'static str;

pub fn decode(text: &str) -> Result<String, Fix> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    decoded.map(String::from).ok_or("percent escapes must spell UTF-8, and no NUL")
}
