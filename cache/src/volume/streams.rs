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
    len: u64,
    /// How far the stream's last request had a right to fetch ahead.
    earned: u64,
}

impl Step {
    /// Whether the request's bytes would be on their way, had the stream been missing.
    pub fn would_be_fetched_ahead(self, most: u64, line_size: u64) -> bool {
        self.earned.min(most) >= line_size.max(self.len)
    }
}

impl Stream {
    /// It is never more than the stream has read, so one that stops wastes little.
    fn earned(&self) -> u64 {
        if self.before < 2 * self.len { 0 } else { self.before }
    }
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
        Step { stream: index, before: old.before + old.len, len: bytes.end - bytes.start, earned: old.earned() }
    }

    /// What to fetch ahead of a stream now. It goes out in steps of a quarter, so that some is always on its way.
    pub fn lead(&self, step: Step, missed: bool, most: u64, line_size: u64) -> Option<Range<u64>> {
        let stream = &self.streams[step.stream];
        let window = stream.earned().min(most);
        if !(missed || stream.ahead > 0) || window < line_size {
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
