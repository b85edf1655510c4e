//! Seeded harm to numbers, structures, bytes and JSON.

use std::ops::{Deref, DerefMut};

use fastrand::Rng;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Endian {
    Little,
    Big,
}

/// It is also the case's source of all other choices.
pub struct Mutator(Rng);

impl Deref for Mutator {
    type Target = Rng;

    fn deref(&self) -> &Rng {
        &self.0
    }
}

impl DerefMut for Mutator {
    fn deref_mut(&mut self) -> &mut Rng {
        &mut self.0
    }
}

impl Mutator {
    pub fn new(seed: u64) -> Self {
        Self(Rng::with_seed(seed))
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.u32(..odds) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.usize(..choices.len())].clone()
    }

    /// A number of `bits` bits that lies near `old`, or at an edge where arithmetic goes wrong.
    pub fn number(&mut self, old: u64, bits: u32) -> u64 {
        let (most, power) = (u64::MAX >> (64 - bits), 1 << self.u32(..bits));
        let step = self.pick(&[1, 1, 1, 2, 8, 512, 4096]);
        most & match self.u8(..10) {
            0 => old.wrapping_add(step),
            1 => old.wrapping_sub(step),
            2 => old ^ power,
            3 => power,
            4 => power.wrapping_sub(step),
            5 => most.wrapping_sub(step - 1),
            6 => most,
            7 => 0,
            8 => self.u64(..48),
            _ => self.u64(..),
        }
    }

    /// Changes one or two fields of the structure that starts `bytes`, whose fields have these `widths`.
    pub fn fields(&mut self, bytes: &mut [u8], widths: &[usize], endian: Endian) {
        for _ in 0..self.pick(&[1, 1, 2]) {
            let index = self.usize(..widths.len());
            let field = &mut bytes[widths[..index].iter().sum()..][..widths[index]];
            if field.len() > 8 {
                self.bytes(field);
                continue;
            }
            let turn = |field: &mut [u8]| (endian == Endian::Big).then(|| field.reverse());
            turn(field);
            let old = field.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte));
            field.copy_from_slice(&self.number(old, 8 * field.len() as u32).to_le_bytes()[..field.len()]);
            turn(field);
        }
    }

    /// Flips a bit, or overwrites a stretch with one value, with noise or with another stretch.
    pub fn bytes(&mut self, bytes: &mut [u8]) {
        if bytes.is_empty() {
            return;
        }
        let longest = self.pick(&[8, 64, 4096]).min(bytes.len());
        let len = self.usize(1..=longest);
        let [at, from] = [(); 2].map(|()| self.usize(..=bytes.len() - len));
        match self.u8(..5) {
            0 | 1 => bytes[at] ^= 1 << self.u8(..8),
            2 => bytes[at..at + len].fill(self.pick(&[0, 0xff])),
            3 => self.fill(&mut bytes[at..at + len]),
            _ => bytes.copy_within(from..from + len, at),
        }
    }

    /// As [`bytes`](Self::bytes), or cuts off the end, or repeats it.
    pub fn file(&mut self, bytes: &mut Vec<u8>) {
        let at = self.usize(..=bytes.len());
        match self.u8(..5) {
            0 => bytes.truncate(at),
            1 => bytes.extend_from_within(at..),
            _ => self.bytes(bytes),
        }
    }

    /// Replaces a value of a compact JSON object, mostly by one of its own type. Its strings must have no `,:{}`.
    pub fn json(&mut self, text: &mut String) {
        let values = text.match_indices(':').map(|(colon, _)| colon + 1).filter(|&at| !text[at..].starts_with('{'));
        let start = self.pick(&values.collect::<Vec<_>>());
        let end = text[start..].find([',', '}']).map_or(text.len(), |len| start + len);
        let new = match (text[start..end].parse(), self.u8(..8)) {
            (_, 0) => self.pick(&["null", "true", "-1", "1e999", "0.5", "[]", "{}", "18446744073709551616"]).to_owned(),
            (_, 1) => "[".repeat(1000) + &"]".repeat(1000),
            (Ok(old), _) => self.number(old, 64).to_string(),
            (_, 2) => format!("\"{}\"", "f".repeat(self.pick(&[31, 32, 33, 300, 4000]))),
            _ => format!("\"{}\"", self.pick(&["", ".", "a/b", "\\u0000", "\\ud800", "é\\n", &"0".repeat(32)])),
        };
        text.replace_range(start..end, &new);
    }
}
