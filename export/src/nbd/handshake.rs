//! Fixed newstyle negotiation. A socket has one export, which answers to any name.

use std::os::fd::OwnedFd;

use larder_io::{BLOCK, SECTOR};
use zerocopy::byteorder::big_endian::U32;

use super::protocol::{self, Hangup, OptionHeader, answer, export, info, option};
use super::stream::{Reader, send_all};
use super::volume::Volume;

/// A name is at most 4096 bytes, and little comes with it.
const MAX_OPTION: u32 = 8192;
const MAX_OPTIONS: usize = 256;
/// What follows the export's size and flags for a client that has not asked to be spared it.
const PADDING: usize = 124;

/// Returns when the client goes on to send requests.
pub async fn negotiate(socket: &OwnedFd, reader: &mut Reader<'_>, volume: &Volume) -> Result<(), Hangup> {
    let offered = protocol::FIXED_NEWSTYLE | protocol::NO_ZEROES;
    send_all(socket, &[protocol::GREETING, &protocol::OPTION_MAGIC.to_be_bytes(), &offered.to_be_bytes()].concat())
        .await?;
    let accepted = reader.value::<U32>().await?.get();
    if accepted & !u32::from(offered) != 0 {
        return Err(Hangup::Malformed("unknown handshake flags"));
    }
    for _ in 0..MAX_OPTIONS {
        let (option, data) = next_option(reader).await?;
        let reply = async |kind: u32, body: &[u8]| {
            let fields = [option, kind, body.len() as u32].map(u32::to_be_bytes).concat();
            send_all(socket, &[&protocol::OPTION_REPLY_MAGIC.to_be_bytes(), &fields[..], body].concat()).await
        };
        match option {
            option::EXPORT_NAME => {
                let padding = if accepted & u32::from(protocol::NO_ZEROES) == 0 { PADDING } else { 0 };
                return send_all(socket, &[describe(volume), vec![0; padding]].concat()).await;
            }
            option::ABORT => return reply(answer::ACK, &[]).await.and(Err(Hangup::Left)),
            option::LIST if data.is_empty() => {
                reply(answer::SERVER, &0u32.to_be_bytes()).await?;
                reply(answer::ACK, &[]).await?;
            }
            option::INFO | option::GO if is_name_and_wishes(&data) => {
                reply(answer::INFO, &[&info::EXPORT.to_be_bytes(), &describe(volume)[..]].concat()).await?;
                let sizes = [SECTOR as u32, BLOCK as u32, protocol::MAX_REQUEST].map(u32::to_be_bytes).concat();
                reply(answer::INFO, &[&info::BLOCK_SIZE.to_be_bytes(), &sizes[..]].concat()).await?;
                reply(answer::ACK, &[]).await?;
                if option == option::GO {
                    return Ok(());
                }
            }
            option::LIST | option::INFO | option::GO => reply(answer::INVALID, &[]).await?,
            _ => reply(answer::UNSUPPORTED, &[]).await?,
        }
    }
    Err(Hangup::Malformed("too many options"))
}

async fn next_option(reader: &mut Reader<'_>) -> Result<(u32, Vec<u8>), Hangup> {
    let header: OptionHeader = reader.value().await?;
    if header.magic != protocol::OPTION_MAGIC {
        return Err(Hangup::Malformed("an option with the wrong magic number"));
    }
    if header.len.get() > MAX_OPTION {
        return Err(Hangup::Malformed("an option that is too long"));
    }
    let mut data = vec![0; header.len.get() as usize];
    reader.fill(&mut data).await?;
    Ok((header.option.get(), data))
}

/// Whether `data` is a counted name and then a counted list of 16-bit requests.
fn is_name_and_wishes(data: &[u8]) -> bool {
    let wishes = data.split_first_chunk().and_then(|(len, rest)| rest.get(u32::from_be_bytes(*len) as usize..));
    wishes
        .and_then(<[u8]>::split_first_chunk)
        .is_some_and(|(count, list)| list.len() == 2 * usize::from(u16::from_be_bytes(*count)))
}

/// The export's size and flags. All connections share one disk, so a flush on any covers them all.
fn describe(volume: &Volume) -> Vec<u8> {
    let changes = if volume.read_only { export::READ_ONLY } else { export::FUA | export::TRIM | export::WRITE_ZEROES };
    let flags = export::HAS_FLAGS | export::FLUSH | export::MULTI_CONN | changes;
    [&volume.disk.size().to_be_bytes()[..], &flags.to_be_bytes()].concat()
}
