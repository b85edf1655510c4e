//! The patterns of paths, file names and processes: the part of `globset`'s syntax that the API server can check too.

use std::iter::Peekable;
use std::str::Chars;

pub(super) const ADVICE: &str = "close every [ and {, nest no {, write ranges as in [a-f0-9], and put \\ before a \
                                 bracket that stands for itself";
const RUNS: [(char, char); 3] = [('0', '9'), ('A', 'Z'), ('a', 'z')];

/// Matches what [`is_glob`] accepts, and also what is wrong only in the order of a range.
pub(super) fn syntax() -> String {
    let piece = r"[^][{}\\]|\\.|\[[!^]?(\w-\w|[^]\\!^-])+-?\]";
    format!(r"^({piece}|\{{({piece})*\}})+$")
}

/// Matches unless a range runs backwards or from one kind of character to another.
pub(super) fn ordered_ranges() -> String {
    let ranges = RUNS.iter().flat_map(|&(first, last)| (first..=last).map(move |c| format!("{c}-[{c}-{last}]")));
    format!(r"^(\\.?|[^\[\\]|\[({}|[^]-])*-?(\]|$))*$", ranges.collect::<Vec<_>>().join("|"))
}

pub(super) fn is_glob(pattern: &str) -> bool {
    let (mut chars, mut in_braces) = (pattern.chars().peekable(), false);
    while let Some(c) = chars.next() {
        let fits = match c {
            '\\' => chars.next().is_some(),
            '[' => skip_class(&mut chars),
            ']' => false,
            '{' => !std::mem::replace(&mut in_braces, true),
            '}' => std::mem::take(&mut in_braces),
            _ => true,
        };
        if !fits {
            return false;
        }
    }
    let compiles = || globset::GlobBuilder::new(pattern).literal_separator(true).backslash_escape(true).build().is_ok();
    !pattern.is_empty() && !in_braces && !pattern.contains(|c: char| c.is_ascii_control()) && compiles()
}

fn skip_class(chars: &mut Peekable<Chars<'_>>) -> bool {
    chars.next_if(|c| "!^".contains(*c));
    let mut body = Vec::new();
    while let Some(c) = chars.next_if(|&c| c != ']') {
        body.push(c);
    }
    let mut rest = body.strip_suffix(&['-']).unwrap_or(&body);
    let is_whole = chars.next().is_some() && !rest.is_empty();
    loop {
        rest = match rest {
            [] => return is_whole,
            [from, '-', to, rest @ ..] if RUNS.iter().any(|(a, z)| a <= from && from <= to && to <= z) => rest,
            ['\\' | '!' | '^' | '-', ..] => return false,
            [_, rest @ ..] => rest,
        };
    }
}
