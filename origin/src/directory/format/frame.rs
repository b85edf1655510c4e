//! The entries of a layer's log.
//!
//! A frame is a length (`u32`), a checksum (`u64`) and that many bytes of runs. The checksum is seeded with the
//! frame's place, so a frame is valid nowhere else. A run is two LEB128 numbers: its distance in blocks from the end of
//! the frame's previous run (zigzag), and its length, doubled, plus one if it is data.

use std::io::{self, Read};
use std::ops::Range;

use larder_io::BLOCK;
use twox_hash::XxHash3_64;

use super::LayerId;
use crate::MAX_SIZE;

const HEAD: usize = 12;
pub const MAX_RUNS: usize = 4096;
const MAX_BODY: usize = MAX_RUNS * 2 * 10;

/// What a layer has for a block, when it does not leave the block to its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Zero,
    Data,
}

pub type Run = (Range<u64>, Content);

fn checksum(layer: LayerId, at: u64, body: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(layer.0 as u64 ^ at, body).to_le_bytes()
}

/// The frame for at most [`MAX_RUNS`] runs, to be stored at offset `at` of the layer's file.
pub fn encode(layer: LayerId, at: u64, runs: &[Run]) -> Vec<u8> {
    let mut body = Vec::new();
    let mut previous = 0;
    for (blocks, content) in runs {
        let distance = blocks.start.wrapping_sub(previous).cast_signed();
        put_number(&mut body, (distance << 1 ^ distance >> 63).cast_unsigned());
        put_number(&mut body, (blocks.end - blocks.start) << 1 | u64::from(*content == Content::Data));
        previous = blocks.end;
    }
    [&(body.len() as u32).to_le_bytes()[..], &checksum(layer, at, &body), &body].concat()
}

/// The runs of the next frame and its length, or `None` if there is no whole and intact frame.
pub fn read(layer: LayerId, at: u64, from: &mut impl Read) -> io::Result<Option<(Vec<Run>, u64)>> {
    let mut fill = |bytes: &mut [u8]| match from.read_exact(bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        result => result.map(|()| true),
    };
    let (mut len, mut sum) = ([0; 4], [0; 8]);
    if !(fill(&mut len)? && fill(&mut sum)?) || u32::from_le_bytes(len) as usize > MAX_BODY {
        return Ok(None);
    }
    let mut body = vec![0; u32::from_le_bytes(len) as usize];
    if !fill(&mut body)? || sum != checksum(layer, at, &body) {
        return Ok(None);
    }
    Ok(decode(&body).map(|runs| (runs, (HEAD + body.len()) as u64)))
}

fn decode(mut body: &[u8]) -> Option<Vec<Run>> {
    let mut runs = Vec::new();
    let mut previous = 0u64;
    while !body.is_empty() {
        let (zigzag, sized) = (take_number(&mut body)?, take_number(&mut body)?);
        let start = previous.checked_add_signed((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())?;
        previous = start.checked_add(sized >> 1).filter(|&end| end <= MAX_SIZE / BLOCK)?;
        runs.push((start..previous, if sized & 1 == 1 { Content::Data } else { Content::Zero }));
    }
    Some(runs)
}

fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_reads_back_only_in_its_own_place() {
        let last = MAX_SIZE / BLOCK;
        let runs = vec![(last - 1..last, Content::Data), (0..last, Content::Zero), (7..9, Content::Data)];
        let frame = encode(LayerId(1), 100, &runs);
        assert_eq!(read(LayerId(1), 100, &mut &frame[..]).unwrap(), Some((runs, frame.len() as u64)));
        assert_eq!(read(LayerId(1), 101, &mut &frame[..]).unwrap(), None);
        assert_eq!(read(LayerId(2), 100, &mut &frame[..]).unwrap(), None);
    }

    #[test]
    fn no_body_gives_a_run_outside_the_largest_volume() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let body: Vec<u8> = (0..random.usize(..24)).map(|_| random.u8(..) | random.u8(..) & 0x80).collect();
            for (blocks, _) in decode(&body).unwrap_or_default() {
                assert!(blocks.start <= blocks.end && blocks.end <= MAX_SIZE / BLOCK);
            }
        }
    }
}
