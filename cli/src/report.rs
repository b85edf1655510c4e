//! Statistics for people.

use larder_control::{Stats, TierStats, VolumeStats};

pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
    let power = bytes.checked_ilog2().unwrap_or(0) / 10;
    let value = bytes as f64 / (1u64 << (10 * power)) as f64;
    let decimals = usize::from(value < 10.0 && value.fract() != 0.0);
    format!("{value:.decimals$}{}", UNITS[power as usize])
}

pub fn seconds(seconds: f64) -> String {
    match seconds.ceil() as u64 {
        all @ ..60 => format!("{all}s"),
        all @ ..3600 => format!("{}m{:02}s", all / 60, all % 60),
        all => format!("{}h{:02}m", all / 3600, all / 60 % 60),
    }
}

pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = std::iter::once(heading.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn tier(tier: &TierStats) -> String {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_short_and_in_binary_units() {
        let sizes = [0, 1023, 1024, 1536, 256 << 20, (200 << 30) + 5, u64::MAX].map(size);
        assert_eq!(sizes, ["0", "1023", "1Ki", "1.5Ki", "256Mi", "200Gi", "16Ei"]);
    }
}
