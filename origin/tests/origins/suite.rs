//! What every origin must do.

use larder_io::testing::exercise;
use larder_io::{Buf, Erase, Error, block_on};
use larder_origin::Address;

use crate::support::{contents, open};

pub fn check(address: &Address, initial: Vec<u8>) {
    block_on(async {
        let origin = open(address).await;
        let (size, identity) = (origin.size(), origin.identity());
        assert!(!origin.is_read_only());
        let expected = exercise(origin.clone(), initial, 1, 1500).await;

        for (offset, len) in [(size, 512), (size - 512, 1024), (100, 512), (0, 100), (u64::MAX - 511, 512)] {
            let bad = Err(Error::BadRange { offset, len });
            assert_eq!(origin.read(offset, len as usize).await.map(drop), bad);
            assert_eq!(origin.write(offset, Buf::zeroed(len as usize)).await, bad);
            assert_eq!(origin.erase(offset, len, Erase::Zero).await, bad);
        }
        for offset in [0, 512, size] {
            assert!(origin.read(offset, 0).await.unwrap().is_empty());
            origin.write(offset, Buf::zeroed(0)).await.unwrap();
            origin.erase(offset, 0, Erase::Zero).await.unwrap();
        }
        origin.grow(512).await.unwrap();
        assert_eq!(origin.size(), size);

        let stamp = origin.close().await.unwrap();
        assert!(origin.write(0, Buf::zeroed(512)).await.is_err());
        assert!(origin.read(0, 512).await.is_err());

        let again = open(address).await;
        assert_eq!((again.identity(), again.found_stamp()), (identity, stamp));
        again.close().await.unwrap();
        assert!(contents(address).await == expected);
    });
}
