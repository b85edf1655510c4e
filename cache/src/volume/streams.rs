//! Telling sequential runs from scattered requests, and how far to fetch ahead of them.

use std::ops::Range;

const STREAMS: usize = 16;

/// Requests that each began where the last one ended.
#[derive(Clone, Copy, Default)]
struct Stream {
    end: u64,
    /// Its bytes before its last request.
    before: u64,
    len: u64,
    /// Up to where it has been fetched ahead. Zero while it finds what it needs.
    ahead: u64,
    used: u64,
}

#[derive(Default)]
pub(super) struct Streams {
    streams: [Stream; STREAMS],
    requests: u64,
}

/// A request's place in its stream.
#[derive(Clone, Copy)]
pub(super) struct Step {
    stream: usize,
    /// The bytes of the stream that came before it.
    pub before: u64,
}

impl Streams {
    pub fn follow(&mut self, bytes: &Range<u64>) -> Step {
        self.requests += 1;
        let found = self.streams.iter().position(|stream| stream.end == bytes.start && stream.len > 0);
        // Scattered requests take each other's places before that of a stream which was going lately.
        let worth = |stream: &Stream| stream.used + if stream.before > 0 { 4 * STREAMS as u64 } else { 0 };
        let index = found.or_else(|| (0..STREAMS).min_by_key(|&index| worth(&self.streams[index]))).unwrap_or(0);
        let old = if found.is_some() { self.streams[index] } else { Stream::default() };
        self.streams[index] = Stream {
            end: bytes.end,
            before: old.before + old.len,
            len: bytes.end - bytes.start,
            ahead: old.ahead,
            used: self.requests,
        };
        Step { stream: index, before: old.before + old.len }
    }

    /// What to fetch ahead of a stream now. That is never more than it has read, so one that stops
    /// wastes little, and it goes out in steps of a quarter, so that some is always on its way.
    pub fn lead(&self, step: Step, missed: bool, most: u64, line_size: u64) -> Option<Range<u64>> {
        let stream = &self.streams[step.stream];
        let window = stream.before.min(most);
        if !(missed || stream.ahead > 0) || window < line_size || stream.before < 2 * stream.len {
            return None;
        }
        let wanted = stream.ahead.max(stream.end)..(stream.end + window).next_multiple_of(line_size);
        (wanted.end > wanted.start + window / 4).then_some(wanted)
    }

    /// `None` says that there was nothing to fetch.
    pub fn note_lead(&mut self, step: Step, end: Option<u64>) {
        self.streams[step.stream].ahead = end.unwrap_or(0);
    }
}
