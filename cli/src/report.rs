//! Statistics for people.

use larder_control::{Stats, TierStats, VolumeStats};

use crate::text::{seconds, size, table};

pub fn tier(tier: &TierStats) -> String {
    match tier.capacity_bytes {
        0 => "off".to_owned(),
        capacity => format!("{} of {}", size(tier.used_bytes + tier.log_bytes), size(capacity)),
    }
}

fn volume(volume: &VolumeStats) -> [String; 9] {
    let traffic = &volume.traffic;
    [
        volume.name.to_string(),
        size(volume.size),
        size(traffic.read_bytes),
        traffic.hit_ratio().map_or("-".to_owned(), |ratio| format!("{:.1}%", ratio * 100.0)),
        size(traffic.l1_hit_bytes),
        size(traffic.l2_hit_bytes),
        size(traffic.origin_read_bytes),
        size(traffic.written_bytes),
        volume.address.clone(),
    ]
}

fn backlog(VolumeStats { name, l1_mode, l2_mode, backlog, .. }: &VolumeStats) -> [String; 6] {
    let outlook =
        backlog.destage_error.as_ref().map_or(seconds(backlog.flush_seconds), |error| format!("stuck: {error}"));
    [
        name.to_string(),
        format!("{l1_mode:?}"),
        format!("{l2_mode:?}"),
        size(backlog.dirty_bytes),
        seconds(backlog.dirty_age_seconds),
        outlook,
    ]
}

pub fn render(stats: &Stats) -> String {
    let Stats { pool, volumes, parents } = stats;
    let row = [pool.policy.clone(), tier(&pool.l1), tier(&pool.l2), pool.checksum_errors.to_string()];
    let mut sections = vec![table(["POOL", "L1", "L2", "CHECKSUM ERRORS"], [row].into_iter())];
    sections[0] += &format!("The default export is {}: {}.\n", pool.export, pool.export_reason);
    sections.push(if volumes.is_empty() {
        "No volume is attached.\n".to_owned()
    } else {
        table(
            ["VOLUME", "SIZE", "READ", "HITS", "L1", "L2", "FETCHED", "WRITTEN", "ADDRESS"],
            volumes.iter().map(volume),
        )
    });
    let writes_back = |volume: &&VolumeStats| volume.writes_back && volume.fault.is_none();
    if volumes.iter().any(|volume| writes_back(&volume)) {
        let heading = ["VOLUME", "L1 MODE", "L2 MODE", "DIRTY", "AGE", "TO FLUSH"];
        sections.push(table(heading, volumes.iter().filter(writes_back).map(backlog)));
    }
    if !parents.is_empty() {
        let rows = parents.iter().map(|p| [p.id.clone(), p.clones.to_string(), size(p.l1_bytes), size(p.l2_bytes)]);
        sections.push(table(["PARENT", "CLONES", "L1", "L2"], rows));
    }
    let faults = volumes
        .iter()
        .filter_map(|volume| Some(format!("{} is not being served: {}", volume.name, volume.fault.as_ref()?)));
    let unpinned = volumes.iter().filter(|volume| volume.pin_shortfall_bytes > 0).map(|it| {
        format!(
            "{} of {} finds no room to be pinned; pin less, or make the tier larger",
            size(it.pin_shortfall_bytes),
            it.name
        )
    });
    let unmapped =
        volumes.iter().filter_map(|it| Some(format!("{}: {}", it.name, it.files.as_ref()?.problem.as_ref()?)));
    let warnings: String = pool
        .warnings
        .iter()
        .cloned()
        .chain(faults)
        .chain(unpinned)
        .chain(unmapped)
        .map(|warning| format!("Warning: {warning}\n"))
        .collect();
    sections.extend((!warnings.is_empty()).then_some(warnings));
    sections.join("\n")
}
