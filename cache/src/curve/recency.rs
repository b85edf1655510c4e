//! An LRU stack that knows depths: one bit for each use, which is set while that use is its line's last.

pub(super) struct Recency {
    words: Box<[u64]>,
    end: usize,
}

impl Recency {
    /// With room for so many uses before they have to be numbered anew.
    pub fn new(uses: usize) -> Self {
        Self { words: vec![0; uses.div_ceil(64)].into(), end: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.end == 64 * self.words.len()
    }

    /// Notes a use, and gives its number. It must not be full.
    pub fn push(&mut self) -> usize {
        let number = self.end;
        self.end += 1;
        self.words[number / 64] |= 1 << (number % 64);
        number
    }

    /// How many other lines have been used since.
    pub fn depth(&self, number: usize) -> usize {
        let later: u32 = self.words[number / 64 + 1..self.end.div_ceil(64)].iter().map(|word| word.count_ones()).sum();
        (later + (self.words[number / 64] >> (number % 64) >> 1).count_ones()) as usize
    }

    /// Gives the depth that it had.
    pub fn remove(&mut self, number: usize) -> usize {
        self.words[number / 64] &= !(1 << (number % 64));
        self.depth(number)
    }

    /// Closes the gaps between `numbers`, which are all that have not been removed.
    pub fn renumber<'a>(&mut self, numbers: impl ExactSizeIterator<Item = &'a mut usize>) {
        let count = numbers.len();
        numbers.for_each(|number| *number = count - 1 - self.depth(*number));
        self.words.fill(0);
        self.end = 0;
        (0..count).for_each(|_| _ = self.push());
    }
}
