//! Figures, tables and prose, for a terminal of any width and for a pipe.

use std::io::{self, Write};

const GAP: &str = "  ";
/// No column is cut to less.
const NARROWEST: usize = 8;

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

pub fn latency(seconds: f64) -> String {
    match seconds * 1e3 {
        millis @ ..1.0 => format!("{:.0}us", millis * 1e3),
        millis @ ..10.0 => format!("{millis:.1}ms"),
        millis @ ..1e3 => format!("{millis:.0}ms"),
        _ => format!("{seconds:.1}s"),
    }
}

pub fn percent(ratio: Option<f64>) -> String {
    ratio.map_or("-".to_owned(), |ratio| format!("{:.0}%", ratio * 100.0))
}

pub fn print(text: &str) -> anyhow::Result<()> {
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// Others choose much of the text that is shown, and it must not steer the terminal.
fn harmless(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// A table that is as wide as it needs.
pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    Page::ENDLESS.table(&heading, rows.map(Vec::from))
}

/// The room that there is. In a pipe, nothing is cut or folded.
#[derive(Clone, Copy)]
pub struct Page {
    pub columns: usize,
    pub lines: usize,
}

impl Page {
    pub const ENDLESS: Self = Self { columns: usize::MAX, lines: usize::MAX };

    pub fn of_stdout() -> Self {
        let or = |found: u16, usual| if found == 0 { usual } else { found.into() };
        let found = rustix::termios::tcgetwinsize(io::stdout());
        found.map_or(Self::ENDLESS, |it| Self { columns: or(it.ws_col, 80), lines: or(it.ws_row, 24) })
    }

    /// Cuts the middle out of the longest cells until it fits. Names most often differ at their ends.
    pub fn table(self, heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
        let heading = heading.iter().map(|&title| title.to_owned()).collect();
        let rows: Vec<Vec<String>> = std::iter::once(heading).chain(rows).collect();
        let widest =
            |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
        let mut widths: Vec<usize> = (0..).map_while(widest).collect();
        let needed = widths.iter().sum::<usize>() + GAP.len() * widths.len().saturating_sub(1);
        for _ in self.columns..needed {
            widths.iter_mut().max().filter(|width| **width > NARROWEST).into_iter().for_each(|width| *width -= 1);
        }
        let line = |row: &Vec<String>| {
            let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, &width)| fitted(&harmless(cell), width)).collect();
            cells.join(GAP).trim_end().to_owned() + "\n"
        };
        rows.iter().map(line).collect()
    }

    /// `lead` and then `text`, whose further lines are indented as far.
    pub fn paragraph(self, lead: &str, text: &str) -> String {
        let (mut all, indent) = (lead.to_owned(), lead.chars().count());
        let mut used = indent;
        for word in harmless(text).split_whitespace() {
            let len = word.chars().count();
            if used > indent && used + 1 + len > self.columns {
                all += &format!("\n{:indent$}", "");
                used = indent;
            } else if used > indent {
                all.push(' ');
                used += 1;
            }
            all += word;
            used += len;
        }
        all + "\n"
    }
}

fn fitted(cell: &str, width: usize) -> String {
    let chars: Vec<char> = cell.chars().collect();
    if chars.len() <= width {
        return cell.to_owned() + &" ".repeat(width - chars.len());
    }
    let (start, end) = (&chars[..width / 2], &chars[chars.len() - (width - 1) / 2..]);
    start.iter().chain(&['…']).chain(end).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NARROW: Page = Page { columns: 20, lines: 24 };

    #[test]
    fn sizes_are_short_and_in_binary_units() {
        let sizes = [0, 1023, 1024, 1536, 256 << 20, (200 << 30) + 5, u64::MAX].map(size);
        assert_eq!(sizes, ["0", "1023", "1Ki", "1.5Ki", "256Mi", "200Gi", "16Ei"]);
    }

    #[test]
    fn a_table_is_cut_for_a_terminal_and_whole_in_a_pipe() {
        let rows = || [vec!["data-postgres-shard-17".to_owned(), "97%".to_owned()]].into_iter();
        assert_eq!(NARROW.table(&["CLAIM", "HITS"], rows()), "CLAIM           HITS\ndata-po…ard-17  97%\n");
        assert!(Page::ENDLESS.table(&["CLAIM", "HITS"], rows()).contains("data-postgres-shard-17  97%"));
    }

    #[test]
    fn prose_is_folded_under_its_lead_and_steers_no_terminal() {
        assert_eq!(NARROW.paragraph("ok  ", "one two three four\x1b[2J"), "ok  one two three\n    four [2J\n");
    }
}
