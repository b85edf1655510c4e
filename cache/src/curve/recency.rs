//! An LRU stack that knows depths: one bit for each use, which is set while that use is its line's last.

#[derive(Default)]
pub(super) struct Recency {
    words: Vec<u64>,
    end: usize,
}

impl Recency {
    /// How many uses there have been.
    pub fn end(&self) -> usize {
        self.end
    }

    /// Notes a use, and gives its number.
    pub fn push(&mut self) -> usize {
        let number = self.end;
        self.end += 1;
        self.words.resize(self.end.div_ceil(64), 0);
        self.words[number / 64] |= 1 << (number % 64);
        number
    }

    /// How many other lines have been used since.
    pub fn depth(&self, number: usize) -> usize {
        let later: u32 = self.words[number / 64 + 1..].iter().map(|word| word.count_ones()).sum();
        (later + (self.words[number / 64] >> (number % 64) >> 1).count_ones()) as usize
    }

    /// Gives the depth that it had.
    pub fn remove(&mut self, number: usize) -> usize {
        self.words[number / 64] &= !(1 << (number % 64));
        self.depth(number)
    }
}
